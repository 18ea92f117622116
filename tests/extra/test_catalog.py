import subprocess
import sys
from importlib import import_module

import pytest

from labox_orm import Registry, Serializer, StreamSerializer

EXTRAS = ["imageio", "msgpack", "numpy", "pandas", "plotly", "polars", "pyarrow"]


@pytest.mark.parametrize("name", ["builtin", *(f"extra.{extra}" for extra in EXTRAS)])
def test_a_registry_picks_the_same_serializers_with_and_without_scanning(name):
    module = import_module(f"labox_orm.{name}")
    exported = [getattr(module, name) for name in module.__all__]
    classes = [cls for cls in exported if issubclass(cls, Serializer | StreamSerializer)]
    assert classes
    for registry in (Registry(), Registry(modules=[module])):
        for cls in classes:
            assert type(registry.get_serializer(cls.name)) is cls
            stream = issubclass(cls, StreamSerializer)
            infer = registry.infer_stream_serializer if stream else registry.infer_serializer
            assert all(type(infer(of)) is cls for of in cls.types)


def test_nothing_is_imported_early_and_a_missing_package_names_its_extra():
    script = f"""
import sys
import labox_orm, labox_orm.builtin, labox_orm.testing
assert not sys.modules.keys() & {EXTRAS}
assert "labox_orm.codec.compiler" not in sys.modules
sys.modules.update(dict.fromkeys({EXTRAS}))
for extra in {EXTRAS}:
    try:
        __import__("labox_orm.extra." + extra)
    except labox_orm.ConfigurationError as error:
        print(str(error).split()[-1])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == [f"labox-orm[{extra}]." for extra in EXTRAS], result.stderr

"""A contract for import-linter, which pyproject.toml names."""

from importlinter import Contract, ContractCheck, output

# Their packages' `__init__` files offer these whole.
NAMESPACES = {"labox_orm.db.tables", "labox_orm.orm.compat"}


class ThroughInit(Contract):
    """No module imports a module from inside another package of the library."""

    def check(self, graph, verbose):
        found = [
            f"{importer} -> {imported}"
            for imported in sorted(graph.modules - NAMESPACES)
            if imported.startswith("labox_orm.") and imported.count(".") > 1
            for importer in sorted(graph.find_modules_that_directly_import(imported))
            if importer.split(".")[:2] != imported.split(".")[:2]
        ]
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for line in check.metadata["found"]:
            output.print_error(line)

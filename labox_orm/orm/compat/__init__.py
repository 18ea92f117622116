"""Everything that leans on what SQLAlchemy does not document.

Each workaround serves SQLAlchemy 2.0 and 2.1, unless it names one of the two. `checks` lists the
names that they use, and refuses a SQLAlchemy that lacks one. It also lists the few that other
packages use directly, such as `store`, which lies below this one.
"""

from sqlalchemy.orm.attributes import instance_dict as instance_dict

from labox_orm.orm.compat.checks import check_sqlalchemy as check_sqlalchemy
from labox_orm.orm.compat.dml import Execute as Execute
from labox_orm.orm.compat.dml import intercept_dml as intercept_dml
from labox_orm.orm.compat.dml import is_upsert as is_upsert
from labox_orm.orm.compat.dml import values_rows as values_rows
from labox_orm.orm.compat.dml import with_values as with_values
from labox_orm.orm.compat.instances import changes as changes
from labox_orm.orm.compat.instances import column_value as column_value
from labox_orm.orm.compat.instances import get_again as get_again
from labox_orm.orm.compat.instances import is_placeholder as is_placeholder
from labox_orm.orm.compat.instances import is_stand_in as is_stand_in
from labox_orm.orm.compat.instances import needs_loading as needs_loading
from labox_orm.orm.compat.instances import new_entity as new_entity
from labox_orm.orm.compat.instances import resolve_on_merge as resolve_on_merge
from labox_orm.orm.compat.instances import stand_in as stand_in
from labox_orm.orm.compat.instances import state_if_mapped as state_if_mapped
from labox_orm.orm.compat.instances import unset as unset
from labox_orm.orm.compat.loader import after_rows_option as after_rows_option
from labox_orm.orm.compat.loader import discards_changes as discards_changes
from labox_orm.orm.compat.loader import is_user_refresh as is_user_refresh
from labox_orm.orm.compat.mappers import attribute_of as attribute_of
from labox_orm.orm.compat.mappers import column_properties as column_properties
from labox_orm.orm.compat.mappers import forget_dependency as forget_dependency
from labox_orm.orm.compat.mappers import is_default_constructor as is_default_constructor
from labox_orm.orm.compat.mappers import is_plain_join as is_plain_join
from labox_orm.orm.compat.mappers import is_reverse as is_reverse
from labox_orm.orm.compat.mappers import keep_out_of_clear_mappers as keep_out_of_clear_mappers
from labox_orm.orm.compat.mappers import load_past_setattr as load_past_setattr
from labox_orm.orm.compat.mappers import python_default as python_default
from labox_orm.orm.compat.mappers import related_to as related_to
from labox_orm.orm.compat.mappers import set_type as set_type
from labox_orm.orm.compat.mappers import specialize as specialize
from labox_orm.orm.compat.mappers import undecorated as undecorated
from labox_orm.orm.compat.mappers import variants as variants
from labox_orm.orm.compat.mappers import wrap_constructor as wrap_constructor
from labox_orm.orm.compat.mappers import wrap_validator as wrap_validator
from labox_orm.orm.compat.sessions import Occasion as Occasion
from labox_orm.orm.compat.sessions import autoflush as autoflush
from labox_orm.orm.compat.sessions import before_looking_for_changes as before_looking_for_changes
from labox_orm.orm.compat.sessions import has_other_listeners as has_other_listeners
from labox_orm.orm.compat.sessions import is_committing as is_committing
from labox_orm.orm.compat.sessions import is_flushing as is_flushing
from labox_orm.orm.compat.sessions import is_sharded as is_sharded

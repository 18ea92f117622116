"""What an operator runs: `collect`, `verify` and `move`."""

from labox_orm.upkeep.collection import collect as collect
from labox_orm.upkeep.moving import move as move
from labox_orm.upkeep.reports import CollectReport as CollectReport
from labox_orm.upkeep.reports import MoveReport as MoveReport
from labox_orm.upkeep.reports import Problem as Problem
from labox_orm.upkeep.reports import Progress as Progress
from labox_orm.upkeep.reports import VerifyReport as VerifyReport
from labox_orm.upkeep.verification import verify as verify

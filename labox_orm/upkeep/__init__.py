"""What an operator runs: `collect`, `verify`, `repair`, `erase`, `move` and `claim`."""

from labox_orm.upkeep.collection import collect as collect
from labox_orm.upkeep.erasure import erase as erase
from labox_orm.upkeep.moving import move as move
from labox_orm.upkeep.ownership import claim as claim
from labox_orm.upkeep.repairing import repair as repair
from labox_orm.upkeep.reports import AffectedRow as AffectedRow
from labox_orm.upkeep.reports import CollectReport as CollectReport
from labox_orm.upkeep.reports import EraseReport as EraseReport
from labox_orm.upkeep.reports import MoveReport as MoveReport
from labox_orm.upkeep.reports import Problem as Problem
from labox_orm.upkeep.reports import Progress as Progress
from labox_orm.upkeep.reports import RepairReport as RepairReport
from labox_orm.upkeep.reports import VerifyReport as VerifyReport
from labox_orm.upkeep.verification import verify as verify

"""Saving the edits that a program makes in place.

Values have no proxies, so nothing reports an edit. The library takes a `Snapshot` of a value when
it is loaded, assigned or saved, and compares the two later. A snapshot knows the value's *parts*:
the dicts, lists, models and arrays in it. It answers three questions.

- *Has it changed?* A part has changed if it holds other objects than it did. Only then is the value
  serialized, to see whether the change is one that would be stored. A frame, a large array or an
  object of an unknown class is *opaque*, and is serialized at each check.
- *Does the program still hold it?* Reference counts tell whether anything else refers to a part. If
  nothing does, the value cannot change until its attribute is read again.
- *Is it shared?* Each part has one owner in the process. A value that contains another's part has
  *borrowed* it, and counts as having that part as it was, whatever happens to it. Before its
  attribute hands such a value out, it is replaced by a copy.

An attribute's `Slot` has its values, each a `TrackedValue` in one of these states.

| State    | Meaning                                                  | An edit of it           |
| -------- | -------------------------------------------------------- | ----------------------- |
| assigned | The next flush will write it.                            | is written with it      |
| idle     | It is the row's value, and the program holds none of it. | cannot happen           |
| watched  | It is the row's value, and the program may hold it.      | is saved                |
| earlier  | The attribute gives another object, but this one is held | is saved if the row has |
|          | as well.                                                 | not changed, or raises  |

| Event                                         | From     | To                               |
| --------------------------------------------- | -------- | -------------------------------- |
| load                                          |          | idle                             |
| assignment                                    |          | assigned                         |
| the attribute is read                         | idle     | watched                          |
| ... and the row has changed, or it is copied  | watched  | earlier                          |
| flush of an assignment                        | assigned | watched; the others are let go   |
| check: it has been edited                     | watched  | watched, and flagged as modified |
| check: the program holds none of it           | watched  | idle                             |
|                                               | earlier  | let go                           |
| rollback, expire, refresh: it has been edited | watched  | earlier, and *stale*             |
| rollback of the entity's INSERT               | any      | assigned                         |

A stale value has no `body`: it is an edit of nothing that is stored, so a further edit raises.

A session's `Tracker` has the slots with watched or earlier values, and checks them at `flush()`, at
a savepoint and at a commit. The rules of docs/entities.md follow: reading writes nothing, since a
value is compared with its own snapshot; an edit changes one row, since a part has one owner; no
edit is lost, since whatever is held is watched; and a check costs little, since nothing else is.
"""

from labox_orm.orm.tracking.slot import Slot, StaleValueError, slot_of, slots_of
from labox_orm.orm.tracking.snapshot import deep_copy
from labox_orm.orm.tracking.tracker import before_commit, tracker_of, watch, watch_written
from labox_orm.orm.tracking.value import TrackedValue

__all__ = [
    "Slot",
    "StaleValueError",
    "TrackedValue",
    "before_commit",
    "deep_copy",
    "slot_of",
    "slots_of",
    "tracker_of",
    "watch",
    "watch_written",
]

"""Saving the edits that a program makes in place.

Values have no proxies, so nothing reports an edit. The library takes a `Snapshot` of a value when
it is loaded, assigned or saved, and compares the two later. A snapshot knows the value's *parts*:
the dicts, lists, models and arrays in it. It answers three questions.

- *Has it changed?* A part has changed if it contains other objects than it did. Only then is the
  value serialized, to see whether the change is an *edit*: one that would be stored. A frame, a
  large array or an object of an unknown class is *opaque*, and is serialized at each check.
- *Does the program still hold it?* Reference counts tell whether anything else refers to a part. If
  nothing does, the value cannot change until its attribute is read again.
- *Is it shared?* After `b.notes = a.notes`, one edit must not change both rows. So each part has
  one *owner* in the process, here `a`'s value. `b`'s value has *borrowed* the part, and counts as
  having it as it was, whatever happens to it. Before `b.notes` hands that value out, it is replaced
  by a copy. A part that the program made itself is *given*, and belongs to the row that it was put
  into last.

An attribute's `Slot` has its values, each a `TrackedValue` in one of these states. The slot keeps
them in `assigned`, `saved` (idle or watched, as `may_be_held` says) and `earlier`.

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
| ... and gives a newer value, or a copy of it  | watched  | earlier                          |
| flush of an assignment                        | assigned | watched; the others are let go   |
| check: it has been edited                     | watched  | watched, and flagged as modified |
| check: the program holds none of it           | watched  | idle                             |
|                                               | earlier  | let go                           |
| rollback, expire, refresh: it has been edited | watched  | earlier, and *stale*             |
| rollback of the entity's INSERT               | any      | assigned                         |

A stale value no longer comes from any stored manifest, so a further edit of it raises. When the
attribute gives a copy, the slot also knows which earlier value is the `original` of that copy.

A session's `Tracker` has the slots with watched or earlier values, and checks them at `flush()`, at
a savepoint and at a commit. The rules of docs/entities.md follow: reading writes nothing, since a
value is compared with its own snapshot; an edit changes one row, since a part has one owner; no
edit is lost, since whatever is held is watched; and a check costs little, since nothing else is.

Each module imports only from those before it.

| Module     | Job                                                                      |
| ---------- | ------------------------------------------------------------------------ |
| `parts`    | Reads the items of one object, by its class, and makes another like it.  |
| `snapshot` | Takes a whole value apart, tells whether it has changed, and copies it.  |
| `holding`  | Tells which parts the program holds.                                     |
| `owners`   | Knows the owner of each part.                                            |
| `value`    | Tells whether one value has been edited, and who keeps a shared part.    |
| `slot`     | Makes the transitions above, for one attribute of one entity.            |
| `tracker`  | Decides when a session checks, and flags an edit or raises.              |
"""

from labox_orm.orm.tracking.parts import cached_by_class as cached_by_class
from labox_orm.orm.tracking.slot import Slot as Slot
from labox_orm.orm.tracking.slot import StaleValueError as StaleValueError
from labox_orm.orm.tracking.slot import slot_of as slot_of
from labox_orm.orm.tracking.slot import slots_of as slots_of
from labox_orm.orm.tracking.snapshot import Snapshot as Snapshot
from labox_orm.orm.tracking.snapshot import deep_copy as deep_copy
from labox_orm.orm.tracking.tracker import before_commit as before_commit
from labox_orm.orm.tracking.tracker import tracker_of as tracker_of
from labox_orm.orm.tracking.tracker import watch as watch
from labox_orm.orm.tracking.tracker import watch_written as watch_written
from labox_orm.orm.tracking.value import TrackedValue as TrackedValue

"""The rules of edits in place, as docs/entities.md states them, on plain numbers.

A value is a chain of cells, each inside the one before, and each with one number. A cell stands for
a Python object. Nothing here knows of snapshots, reference counts or serializers.
"""

from dataclasses import dataclass, field
from itertools import count

_versions = count()


class InDoubtError(Exception):
    """The rules do not say which row an edit is for, so the assignment must be refused."""


@dataclass(eq=False)
class Cell:
    level: int
    number: int
    child: "Cell | None"
    value: "Value | None" = None
    """The value that an edit of it edits."""
    own: bool = True
    """Whether it is the program's own, and so goes to the row that it is assigned to last."""
    passed_on: bool = False

    def chain(self):
        return [self, *(self.child.chain() if self.child else ())]


def cells_for(numbers, child=None, *, own=True):
    for level, number in reversed(list(enumerate(numbers))):
        child = Cell(level, number, child, own=own)
    return child


@dataclass(frozen=True)
class Stored:
    numbers: tuple
    version: int = field(default_factory=lambda: next(_versions))


class Value:
    """What a row holds, or once held."""

    def __init__(self, row, root, stored=None):
        self.row, self.root, self.stored = row, root, stored
        self.numbers = [cell.number for cell in root.chain()]
        self.saved = list(self.numbers)
        """The numbers when it was last assigned, loaded or flushed."""
        self.cells = []
        self.reads = 0
        self.was_read_edited = self.handed_out = self.stale = False
        self.loan = None
        """The last value that shared a cell which this one kept, and that cell."""
        self.is_new = not stored
        """Whether its assignment has made it the row's value, which it was not before."""
        self.assigned_in = 0
        """The number of layers at the flush of that assignment."""

    @property
    def edited(self):
        return self.numbers != self.saved

    @property
    def shares(self):
        return len(self.cells) < len(self.numbers)

    def own(self, cells):
        for cell in cells:
            cell.value = self
            self.cells.append(cell)

    def let_go(self, level=0):
        for cell in self.cells[level:]:
            cell.value = None
        del self.cells[level:]

    def keeps(self, cell, row):
        """Rule 2: what an attribute has handed out stays with its row."""
        is_current = self in (self.row.assigned, self.row.original) or not self.row.assigned
        if self.row is row or self.stale or not is_current:
            return False
        if not (cell.own and self.reads and self.root.own):
            return not cell.own
        if self.stored and self.edited and not self.was_read_edited:
            raise InDoubtError
        return True

    def end_loan(self, still_wanted):
        (borrower, cell), self.loan = self.loan, None
        cells = cell.chain()
        if (
            borrower is borrower.row.assigned
            and len(borrower.cells) == cell.level
            and cell.value is self
            and not set(cells) & set(still_wanted)
            and [it.number for it in cells] == borrower.numbers[cell.level :]
        ):
            self.numbers[cell.level :] = self.saved[cell.level :]
            self.let_go(cell.level)
            borrower.take(cell)
            borrower.saved = list(borrower.numbers)
            for it in cells:
                it.passed_on |= it.value is borrower

    def take(self, top):
        """Own a cell and those inside it, up to the first that another row keeps."""
        row = self.row
        the_rows = [it for it in top.chain() if it.value and it.value.row is row and not it.own]
        is_taken = was_assigned = False
        for cell in top.chain():
            if other := cell.value:
                if other.keeps(cell, row):
                    other.loan = self, cell
                    return
                other.numbers[cell.level :] = other.saved[cell.level :]
                other.let_go(cell.level)
                is_taken, was_assigned = is_taken or other is not row.assigned, True
            cell.own = cell not in the_rows
            cell.passed_on = is_taken or (was_assigned and cell.passed_on)
            self.own([cell])


@dataclass(eq=False)
class Row:
    """An entity of the session."""

    key: int
    seen: Stored | None = None
    """What the session believes the row holds."""
    value: Value | None = None
    assigned: Value | None = None
    blind: bool = False
    """Whether it was assigned while the attribute was expired."""
    original: Value | None = None
    earlier: list = field(default_factory=list)

    def values(self):
        return [it for it in (self.assigned, self.value, *self.earlier) if it]

    def is_current(self, value):
        return not self.assigned or value in (self.assigned, self.original)

    def withdraw(self):
        for value in (self.assigned, *(it for it in self.earlier if it.stale or not it.stored)):
            if value:
                value.let_go()
        self.earlier = [it for it in self.earlier if it.stored and not it.stale]
        self.assigned = self.original = None

    def retire(self):
        if self.value:
            self.earlier.append(self.value)
            self.value = None


class Reference:
    def __init__(self):
        self.rows = {}
        self.layers = [{}]
        """The table as committed, and then as each open transaction or savepoint has it."""
        self.held = []
        """The cells that the program has variables for."""

    @property
    def table(self):
        return self.layers[-1]

    def edit(self, cell, number):
        cell.number = number
        if cell.value:
            cell.value.numbers[cell.level] = number

    def assign(self, row, root, *, expired=False):
        before = root.value
        value = Value(row, root)
        if before and before.row is row:
            value.handed_out, value.is_new = before.handed_out, before.is_new
            value.assigned_in = before.assigned_in
        for replaced in row.values():
            if replaced.loan:
                replaced.end_loan(root.chain())
        value.take(root)
        row.blind = row.blind if row.assigned else expired
        row.withdraw()
        row.assigned = value

    def graft(self, parent, child):
        """Put a cell into another by an edit. A flush must follow."""
        value = parent.value
        parent.child = child
        value.let_go(child.level)
        value.numbers[child.level :] = [cell.number for cell in child.chain()]
        value.take(child)

    def read(self, row):
        """Return the value that the attribute gives."""
        if not row.assigned and not row.value:
            row.value = Value(row, cells_for(row.seen.numbers, own=False), row.seen)
            row.value.own(row.value.root.chain())
        value = row.assigned or row.value
        if value.shares:
            original, value = value, Value(row, cells_for(value.numbers, own=False), value.stored)
            value.own(value.root.chain())
            if row.assigned:
                row.assigned = value
            else:
                row.value, value.saved = value, original.saved
            original.saved = list(original.numbers)
            row.earlier.append(original)
            row.original = original
        if not value.reads:
            self._forget_whose(value)
        value.reads += 1
        value.was_read_edited |= value.edited and value.reads <= 3
        value.handed_out |= not value.root.own
        return value

    def merged(self, row):
        """The entity gets a copy of the value, and the original goes on editing the row."""
        original = row.value
        row.value = Value(row, cells_for(original.numbers, own=False), original.stored)
        row.value.own(row.value.root.chain())
        row.value.saved, original.saved = original.saved, list(original.numbers)
        original.handed_out, original.reads = True, 0
        for cell in original.cells:
            cell.own = cell.passed_on = False
        row.earlier, row.original = [original], original

    def _forget_whose(self, value):
        """What the program has let go of is no longer its own."""
        variables = [it for it in self.held if it.own or it.value is not value]
        for cell in value.cells:
            cell.own &= cell.passed_on or any(cell in it.chain() for it in variables)

    def is_held(self, value):
        return any(cell in it.chain() for it in self.held for cell in value.cells)

    def is_handed_out(self, row):
        values = (it for it in row.values() if it is not row.assigned)
        return any(it.handed_out and (it.reads or self.is_held(it)) for it in values)

    def may_raise(self):
        """Only an edit of an object that the attribute no longer gives can be refused."""
        return any(it.edited for row in self.rows.values() for it in row.earlier)

    def flush(self, *, edits=True):
        if len(self.layers) == 1:
            self.layers.append(dict(self.table))
        for row in self.rows.values():
            checked = [it for it in row.values() if edits and not row.assigned]
            if row.assigned:
                self._flush_assignment(row)
                checked = [row.value, *row.earlier]
            elif edits and (edited := [it for it in row.values() if it.edited]):
                value, base = edited[-1], row.seen.numbers
                if value is row.original and row.value and row.value.numbers == value.saved:
                    # What the copy has of earlier edits, the original has too.
                    edited, base = [it for it in edited if it is not row.value], value.saved
                    row.value.saved = list(row.value.numbers)
                assert len(edited) == 1, f"one of two edits of row {row.key} was dropped"
                is_saveable = value is row.value or (not value.stale and value.saved == list(base))
                assert is_saveable, f"an edit of row {row.key} was dropped, or undid a newer one"
                if value is not row.value:
                    row.earlier.remove(value)
                    row.retire()
                self._write(row, value)
            for value in checked:
                self._forget_whose(value)
                value.reads, value.was_read_edited = 0, False

    def _flush_assignment(self, row):
        value, old, original = row.assigned, row.value, row.original
        if original and original.edited:
            assert not value.edited, f"one of two edits of row {row.key} was dropped"
            row.earlier = [value, *(it for it in row.earlier if it is not original)]
            value = original
        for other in (old, *row.earlier):
            if other and other.stored:
                other.let_go()
        row.earlier = [it for it in row.earlier if not it.stored]
        row.assigned = None
        is_same = old and old.stored.numbers == tuple(value.numbers)
        if is_same and (not row.blind or old.stored is self.table[row.key]):  # rule 4
            row.value, value.stored, value.saved = value, old.stored, list(value.numbers)
        else:
            self._write(row, value)
        if value.is_new:
            value.assigned_in, value.is_new = len(self.layers), False
        for other in row.earlier:
            other.stored = value.stored

    def _write(self, row, value):
        value.saved = list(value.numbers)
        row.value = value
        self.table[row.key] = row.seen = value.stored = Stored(tuple(value.numbers))

    def discard(self, row):
        """Forget what has not been flushed."""
        if assigned := row.assigned:
            for value in (assigned.is_new and assigned, row.original):
                if value:
                    value.let_go()
            row.earlier = [it for it in row.earlier if it is not row.original]
            row.assigned = row.original = None
            if not assigned.is_new:
                assigned.stale, assigned.saved = True, list(assigned.numbers)
                row.earlier.append(assigned)
        for value in row.values():
            if value.edited:
                value.stale, value.saved = True, list(value.numbers)
        if row.value and row.value.stale:
            row.retire()

    def reload(self, row):
        """The session will next see what the table has now."""
        row.seen = self.table[row.key]
        if row.value and row.value.stored is not row.seen:
            row.retire()

    def savepoint(self):
        self.flush()
        self.layers.append(dict(self.table))

    def release(self):
        self.flush()
        self._merge_layers(len(self.layers) - 2)

    def commit(self):
        self.flush()
        self._merge_layers(0)

    def _merge_layers(self, into):
        self.layers[into:] = [self.table]
        for value in (it for row in self.rows.values() for it in row.values()):
            value.assigned_in = min(value.assigned_in, into and into + 1)

    def rollback(self, depth):
        """Go back to a layer. Return the keys of the rows that are no more."""
        del self.layers[depth:]
        gone = [key for key in self.rows if key not in self.table]
        for row in list(self.rows.values()):
            is_undone = any(it.assigned_in > depth for it in row.values())
            if row.key in gone or (is_undone and not self.is_handed_out(row)):
                for value in row.values():
                    value.let_go()
                self.rows[row.key] = Row(row.key, row.seen)
            else:
                self.discard(row)
        for key in gone:
            del self.rows[key]
        return gone

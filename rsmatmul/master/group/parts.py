import itertools
from dataclasses import replace
from typing import Any, NamedTuple

from ...arrays import with_item
from ...engine.layout import Axis, Layout, OperandLayout, common_segments
from ...engine.options import Options
from ...engine.problem import Arrangement, kind_for
from ...engine.shapes import Matrices, Shapes
from ...float_formats import type_name
from ...operands.labels import labels_of, refuse_other_order
from ...operands.operand import AxisLabels, Form, Labels, Operand
from .messages import MasterGroup


class Summary(NamedTuple):
    form: Form
    axis: int
    has_labels: bool

    def common(self) -> dict[str, object]:
        uncut = str(with_item(self.form.shape, self.axis, "*")).replace("'", "")
        facts = {"shape and cut": uncut, "type": self.form.number_type, "having labels": self.has_labels}
        return {f"the {what} of {self.form.name}": value for what, value in facts.items()}


def agree_on_arrangement(group: MasterGroup, a: Summary, b: Summary, options: Options, stored: str) -> Arrangement:
    """Raise an error that says what disagrees, if anything does. `stored` names the stored operand."""
    settings = a.common() | b.common() | {f"{name}=": value for name, value in options.comparable().items()}
    settings["the stored operand"] = stored
    settings["the result's type"] = type_name(kind_for(a.form, b.form, options).result_type)  # Each out= has a say.
    by_master = group.allgather((settings, a.form.shape[a.axis], b.form.shape[b.axis]))
    first = by_master[0][0]
    for master, (theirs, _, _) in enumerate(by_master):
        for what in first:
            if theirs[what] != first[what]:
                found = f"master 0 has {first[what]}, but master {master} has {theirs[what]}"
                raise ValueError(f"the masters disagree on {what}: {found}")
    if len(a.form.shape) == 1:
        raise ValueError("the result is cut by the rows of a, so a must be a matrix; for a vector, compute b.T @ a")
    layouts = _layouts(a, b, [sizes[1] for sizes in by_master], [sizes[2] for sizes in by_master])
    own, has_columns = layouts[group.rank], len(b.form.shape) == 2
    result = (own.band.sizes[group.rank], *[sum(own.b.lines.sizes)] * has_columns)
    right, product = (Matrices(shape, (), has_columns=has_columns) for shape in (b.form.shape, result))
    return Arrangement((a.form, b.form), Shapes(Matrices(a.form.shape, ()), right, product), tuple(layouts))


def even_sizes(length: int, masters: int) -> list[int]:
    return [length // masters + (master < length % masters) for master in range(masters)]


def refuse_other_orders(group: MasterGroup, a: tuple[Operand, int], b: tuple[Operand, int], out: Any) -> None:
    """Apply the rule for labels to whole arguments. Each part comes with the axis of its cut."""
    if not (a[0].labels or b[0].labels):
        return
    parts = [("a", a[0].labels, a[1]), ("b", b[0].labels, b[1]), ("out=", labels_of(out), 0)]
    by_master = group.allgather([labels for _, labels, _ in parts])
    arguments = [(name, _whole_labels(name, [x[i] for x in by_master], cut)) for i, (name, _, cut) in enumerate(parts)]
    ndims = a[0].ndim, b[0].ndim
    for count in (2, 3):
        refuse_other_order(ndims, arguments[:count], "aligning it would move data between the masters")


def _whole_labels(name: str, by_master: list[Any], cut: int) -> Labels | None:
    if not any(by_master):
        return None
    if not all(by_master):
        raise ValueError(f"only some parts of {name} have labels; give them to all, or to none")
    whole: list[AxisLabels] = []
    for axis, parts in enumerate(zip(*by_master, strict=False)):
        keys = [None if part.keys is None else list(part.keys) for part in parts]
        levels = {tuple(getattr(part.keys, "names", ())[1:]) for part in parts}
        if len({(part.name, part.keys is None) for part in parts if part.is_dimension}) > 1 or len(levels) > 1:
            raise ValueError(f"the parts of {name} name axis {axis} differently; transpose or rename them alike")
        if axis != cut and any(own != keys[0] for own in keys):
            raise ValueError(f"the parts of {name} have different labels along axis {axis}; reindex them alike")
        first, *others = (part.keys for part in parts)
        if axis == cut and first is not None:
            if all(own == list(range(len(own or ()))) for own in keys):  # Each part numbers its own positions.
                first = range(sum(len(part.keys) for part in parts))
            else:
                first = first.append(others) if hasattr(first, "equals") else [*itertools.chain(first, *others)]
        whole.append(replace(parts[0], keys=first))
    return tuple(whole)


def _layouts(a: Summary, b: Summary, a_sizes: list[int], b_sizes: list[int]) -> list[Layout]:
    masters, a_by_rows, b_by_rows = len(a_sizes), a.axis == 0, b.axis == 0
    a_terms = [a.form.shape[1]] if a_by_rows else a_sizes
    b_terms = b_sizes if b_by_rows else [b.form.shape[0]]
    if sum(a_terms) != sum(b_terms):
        found = f"over all masters they have {sum(a_terms)} and {sum(b_terms)}"
        raise ValueError(f"a must have as many columns as b has rows, but {found}")
    term_sizes, a_runs, b_runs = common_segments(a_terms, b_terms)
    terms = Axis.of(*term_sizes)
    rows = Axis.of(*(a_sizes if a_by_rows else even_sizes(a.form.shape[0], masters)))
    columns = Axis.of(*b.form.shape[1:] or [1]) if b_by_rows else Axis.of(*b_sizes)
    layouts = []
    for master in range(masters):
        own = range(master, master + 1)
        left = (rows.only(own), terms) if a_by_rows else (rows, terms.only(a_runs[master]))
        right = (columns, terms.only(b_runs[master])) if b_by_rows else (columns.only(own), terms)
        layouts.append(Layout(OperandLayout(*left), OperandLayout(*right), rows.only(own)))
    return layouts

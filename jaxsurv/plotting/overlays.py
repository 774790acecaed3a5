"""Several fits on one pair of axes: telling their curves apart."""

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from jaxsurv.plotting.style import Axes, literal, set_title

if TYPE_CHECKING:
    from matplotlib.lines import Line2D

_SOURCE = "_jaxsurv_source"  # it is kept on the line, and so goes when the axes are cleared


class Name(NamedTuple):
    """What may set one fit's curves apart from another's."""

    title: str
    family: str
    terms: str
    assumed: str

    @property
    def method(self) -> str:
        return f"{self.title} ({self.family})" if self.family else self.title


class _Source(NamedTuple):
    number: int  # of the call that drew the line
    name: Name
    label: str | None
    shown: str  # the line's label as we left it; any other is the user's


def drawn_curves(ax: Axes) -> "list[Line2D]":
    """The lines of the fits that have been named on these axes."""
    return [line for line in ax.lines if hasattr(line, _SOURCE)]


def name_curves(ax: Axes, lines: "list[Line2D]", labels: list[str | None], name: Name, kind: str = "") -> None:
    """The title says what all the fits on the axes share, and each curve's label what sets it apart.

    `kind` ends the title.
    """
    earlier = drawn_curves(ax)
    number = 1 + max((getattr(line, _SOURCE).number for line in earlier), default=0)
    for line, label in zip(lines, labels, strict=True):
        setattr(line, _SOURCE, _Source(number, name, label, str(line.get_label())))
    if not earlier:
        set_title(ax, ", ".join(filter(None, [name.title, kind])), name.assumed)
        return
    sources: list[_Source] = [getattr(line, _SOURCE) for line in [*earlier, *lines]]
    names = {source.name for source in sources}
    methods, assumed = {each.method for each in names}, {each.assumed for each in names}

    def words(source: _Source) -> str:
        has_twin = any(each.method == source.name.method and each.terms != source.name.terms for each in names)
        fit = [source.name.method if len(methods) > 1 else "", f"~ {source.name.terms}" if has_twin else ""]
        parts = [" ".join(fit).strip(), source.label, source.name.assumed if len(assumed) > 1 else ""]
        return ", ".join(filter(None, parts))

    texts = list(map(words, sources))
    counts = Counter(texts)
    for line, source, text in zip([*earlier, *lines], sources, texts, strict=True):
        if counts[text] > 1 or not text:  # one model on other data
            text = ", ".join(filter(None, [f"fit {source.number}", text]))
        if line.get_label() == source.shown:
            line.set_label(literal(text))
            setattr(line, _SOURCE, source._replace(shown=literal(text)))
    title = ", ".join(filter(None, [name.title if len(methods) == 1 else "", kind]))
    set_title(ax, title[:1].upper() + title[1:], name.assumed if len(assumed) == 1 else "")

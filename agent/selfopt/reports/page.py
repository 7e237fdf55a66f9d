"""Rendering a report: one HTML file with its charts inside."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jinja2
import matplotlib
from matplotlib.figure import Figure

_CHART_STYLE = {
    "text.parse_math": False,  # "$" is money here, and users' names stay text
    "svg.fonttype": "none",
    "svg.hashsalt": "selfopt",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


@contextmanager
def chart(height: float = 3.0, width: float = 9.0) -> Iterator[Figure]:
    """A figure in the reports' style, sized in inches. Draw it and `embed` it inside the block."""
    with matplotlib.rc_context(_CHART_STYLE):  # type: ignore[arg-type]
        yield Figure(figsize=(width, height), layout="constrained")


def embed(figure: Figure) -> str:
    """The figure as a data address, for the `src` of an image."""
    svg = io.BytesIO()
    with warnings.catch_warnings():
        # The browser draws the text, with fonts that matplotlib need not have.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def render(template: str, **values: object) -> str:
    """Fill a template from `templates/`, escaping every value."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("selfopt.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(**values)

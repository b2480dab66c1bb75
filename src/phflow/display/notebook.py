"""How networks, results and comparisons appear in Jupyter. It needs no plotting library."""

from __future__ import annotations

from typing import Any

from phflow.display import markup, terminal
from phflow.display.layout import can_draw, lay_out
from phflow.display.scene import data_scene, result_scene, size_text, usage_text
from phflow.errors import InputError
from phflow.network.network import Network
from phflow.results.comparison import Comparison


def notebook_view(subject: Any) -> str:
    """Return the HTML that Jupyter shows for a Network, a Result or a Comparison."""
    if isinstance(subject, Comparison):
        return markup.comparison_table(subject)
    if isinstance(subject, Network):
        try:
            network = subject._network_data
        except InputError as error:  # a part may have series before it has a horizon
            return markup.paragraph(f"{subject!r}: {error}")
        picture = markup.svg(network, lay_out(network), data_scene(network)) if can_draw(network) else ""
        return markup.paragraph(f"{network.name or 'Network'}: {size_text(network)}") + picture
    network, facts = subject._network, markup.table(terminal.facts(subject), header=False)
    if can_draw(network) and subject.horizon is None:
        scene = result_scene(subject)
        caption = "; ".join(filter(None, (scene.caption, scene.key)))
        return facts + markup.svg(network, lay_out(network), scene) + markup.paragraph(caption)
    tables = (markup.table(rows) + markup.paragraph(note) for rows, note in terminal.tables(subject))
    return facts + markup.paragraph(usage_text(subject)) + "".join(tables)

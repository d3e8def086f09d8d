"""SBML files in and out."""

from __future__ import annotations

import os

from kermack.errors import NotApplicable
from kermack.formats.atomic import write_text
from kermack.model.model import Model
from kermack.model.stages import completed
from kermack.scenario import Scenario, as_scenario


def scenario_from_sbml(text: str, file: str) -> Scenario:
    from kermack.model.sbml_import import read_sbml

    statements, parameters, initial, title = read_sbml(text, file)
    model = Model._from_statements(statements, parameters)
    locations = {f"initial.{name}": statements.locations[name] for name in initial}
    return Scenario._located(locations, model, initial=initial, title=title)


def to_sbml(subject: Scenario | Model, path: str | os.PathLike[str] | None = None) -> str:
    """A well-mixed scenario as SBML text.

    Args:
        subject: A scenario, or a model on its own.
        path: A file to write it to as well.

    Examples:
        >>> text = to_sbml(load("sir"))
    """
    from kermack.files.sbml_timeline import additions_for
    from kermack.model.sbml_export import Additions, write_sbml

    scenario = as_scenario(subject)
    if scenario.population.kind != "well-mixed":
        raise NotApplicable(
            f"SBML has no form for a population of kind '{scenario.population.kind}'",
            "Export the model in a well-mixed population.",
        )
    model, start = scenario._written, scenario._system.initial / scenario._system.volumes
    initial = dict(zip(model.compartments, start.tolist(), strict=True))
    parameters, values = scenario._parameters, completed(model, scenario._values)
    varying = scenario._timeline.varying if scenario._timeline else set()
    for wait in model.waits.values():
        for name in sorted(wait.shape_names & varying):
            raise NotApplicable(
                f"SBML has no form for the wait {wait.text}, whose shape changes with {name}",
                "Give the sd in proportion to the mean.",
                wait.place,
            )
    if model.hidden:
        parameters = parameters.extended({name: values[name] for name in model.hidden}, {})
    more = additions_for(scenario._timeline, model) if scenario._timeline else Additions()
    text = write_sbml(model, parameters, values, initial, scenario.title, more)
    if path is not None:
        write_text(path, text)
    return text

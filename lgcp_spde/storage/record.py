"""How a fit was chosen and checked, as the entry `record` of a file, and back."""

from dataclasses import replace

from lgcp_spde._util.arrays import Tree
from lgcp_spde.core.findings import Check, Tried
from lgcp_spde.estimation.automatic.record import Refinement, Step
from lgcp_spde.estimation.result import Result


def store_record(result: Result) -> Tree:
    refinement = None
    if result.refinement:
        steps = [step._asdict() for step in result.refinement.steps]
        refinement = vars(result.refinement) | {"steps": steps}
    tried = None
    if result.tried:
        checks = [check._asdict() for check in result.tried.checks]
        tried = {"checks": checks, "unmade": result.tried.unmade}
    return {
        "refinement": refinement,
        "found_delay": result.found_delay,
        "link_gain": result.link_gain,
        "widened_prior": result.widened_prior,
        "tried": tried,
    }


def with_record(result: Result, saved: Tree) -> Result:
    refinement = None
    if own := saved["refinement"]:
        refinement = Refinement(**own | {"steps": [Step(**step) for step in own["steps"]]})
    tried = None
    if own := saved["tried"]:
        tried = Tried([Check(**check) for check in own["checks"]], own["unmade"])
    return replace(
        result,
        refinement=refinement,
        found_delay=saved["found_delay"],
        link_gain=saved["link_gain"],
        widened_prior=saved["widened_prior"],
        tried=tried,
    )

"""The names that modules of formats 1 and 2 give to their facts and routines."""

from collections.abc import Sequence
from typing import Any

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.routines import Routine
from magnusgen.runtime.plan.periods import PARTS

RENAMED_FACTS = {
    "assumed": "assumptions",
    "cut_by": "path_feature_parameters",
    "cut_features": "path_features",
    "cuts": "steps_per_piece",
    "fixed_noise": "constant_noise",
    "fixed_outputs": "constant_outputs",
    "flat": "flat_barriers",
    "rhythm": "periodicity",
    "strict": "strict_barriers",
    "varying": "time_dependent",
}
_RENAMED_ROUTINES = {"cuts": "path_features", "rhythm": "periodicity"}


def format2_model(*, routines: Sequence[Routine], **facts: Any) -> Model:
    """Return the model that such a module describes."""
    renamed = [
        each.renamed(_RENAMED_ROUTINES[each.name]) if each.name in _RENAMED_ROUTINES else each
        for each in routines
    ]
    facts = {RENAMED_FACTS.get(name, name): x for name, x in facts.items()}
    facts.setdefault("branchless", False)
    facts["periodicity"] = [(kind, PARTS[part]) for kind, part in facts.get("periodicity", ())]
    return Model(routines=renamed, **facts)

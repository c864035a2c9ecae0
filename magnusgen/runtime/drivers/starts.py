"""A call that starts in the stationary law."""

from dataclasses import replace

from magnusgen.runtime.arguments.call import Call
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.starts import starting_law


def started_steady(call: Call) -> Call:
    """Return the call with the stationary law at its first time as its start."""
    mean, _, report = starting_law(
        call.model, call.values, call.z0, call.cov0, call.schedule.edges.item(0)
    )
    warn(report.warning)
    return replace(call, z0=mean)

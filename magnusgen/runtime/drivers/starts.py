"""A call that starts in the stationary law."""

from dataclasses import replace

from magnusgen.runtime.arguments.call import Call
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.starts import stationary_start


def started_steady(call: Call) -> Call:
    """Return the call with the stationary law at its first time as its start."""
    law = stationary_start(call.model, call.values, call.schedule.edges.item(0))
    warn(law.report.warning)
    return replace(call, z0=law.mean, cov0="steady")

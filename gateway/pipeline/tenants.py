"""Gives events the tenant of their sender's key, and finds those that name another."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.events import OtherEvent
from gateway.events.batch import EventBatch, to_mask
from gateway.pipeline.normalise import without_blanks
from gateway.pipeline.submission import Submission
from gateway.pipeline.validate import Cause, Fault

_FOREIGN = Fault(
    Cause.TENANT, "tenant_id is not the key's tenant: leave it out, or use another key"
)


def apply_keys(
    batch: EventBatch, group: Sequence[Submission]
) -> tuple[EventBatch, dict[int, Fault]]:
    callers = [submission.caller for submission in group]
    if not any(caller.tenant for caller in callers):
        return batch, {}
    owners = np.repeat(np.arange(len(group)), [len(submission) for submission in group])
    own = pa.array([caller.tenant for caller in callers], pa.string()).take(owners)
    confined = np.array([caller.is_confined for caller in callers])[owners]
    named = without_blanks(batch.column("tenant_id"))
    foreign = confined & to_mask(pc.not_equal(named, own)) & ~batch.is_type(OtherEvent)
    tenants = pc.if_else(pa.array(confined), own, pc.coalesce(named, own))
    faults = dict.fromkeys(np.flatnonzero(foreign).tolist(), _FOREIGN)
    return batch.with_columns(tenant_id=tenants), faults

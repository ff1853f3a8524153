"""Gives events the tenant, user and tags of their sender's key, and finds those of other tenants."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.access import Caller
from gateway.events import OtherEvent
from gateway.events.batch import EventBatch, Numbers, to_mask
from gateway.events.tag_columns import with_tags
from gateway.pipeline.normalise import without_blanks
from gateway.pipeline.submission import Submission
from gateway.pipeline.validate import Cause, Fault

_WRONG_TENANT = Fault(
    Cause.TENANT, "tenant_id is not the key's tenant: leave it out, or use another key"
)


def apply_keys(
    batch: EventBatch, group: Sequence[Submission]
) -> tuple[EventBatch, dict[int, Fault]]:
    """Return the batch with what the callers' keys say, and the faults by row.

    An event is at fault if its key is confined to one tenant and it names another.
    """
    callers = [submission.caller for submission in group]
    if not any(caller.tenant or caller.user or caller.tags for caller in callers):
        return batch, {}
    owners = np.repeat(np.arange(len(group)), [len(submission) for submission in group])
    key_tenants = pa.array([caller.tenant for caller in callers], pa.string()).take(owners)
    confined = np.array([caller.is_confined for caller in callers])[owners]
    named = without_blanks(batch.column("tenant_id"))
    foreign = confined & to_mask(pc.not_equal(named, key_tenants)) & ~batch.is_type(OtherEvent)
    tenants = pc.if_else(pa.array(confined), key_tenants, pc.coalesce(named, key_tenants))
    faults = dict.fromkeys(np.flatnonzero(foreign).tolist(), _WRONG_TENANT)
    return _with_holders(batch.with_columns(tenant_id=tenants), callers, owners), faults


def _with_holders(batch: EventBatch, callers: Sequence[Caller], owners: Numbers) -> EventBatch:
    """Return the batch with the keys' users and tags. `owners` has each row's place in `callers`."""
    if any(caller.user for caller in callers):
        users = pa.array([caller.user for caller in callers], pa.string()).take(owners)
        batch = batch.with_columns(user_id=pc.coalesce(users, batch.column("user_id")))
    for tags in {tuple(caller.tags.items()) for caller in callers if caller.tags}:
        has_them = np.array([tuple(caller.tags.items()) == tags for caller in callers])
        batch = with_tags(batch, dict(tags), has_them[owners])
    return batch

"""Removing what has been kept long enough. The audit trail stays."""

from collections.abc import Callable
from functools import partial

from ffmservice.service.settings import ServerSettings
from ffmservice.service.store.store import SERVER, Store
from ffmservice.v1.route_service_pb2 import REPLY_STATE_SENT


def sweep(
    store: Store, settings: ServerSettings, in_use: Callable[[str], bool], now: float
) -> None:
    """Each record goes in a transaction of its own, so that calls are not held up."""
    cutoff, record_cutoff = (
        now - days * 86400 if days else 0.0
        for days in (settings.retention_days, settings.record_retention_days)
    )

    remove_case = partial(store.delete_case, SERVER)
    remove_reply = partial(store.delete_reply, SERVER)
    remove_delivery = partial(store.delete_delivery, SERVER)

    def remove_plan(plan_id: str) -> None:
        for plan in store.plans.where(id=plan_id):
            limit = record_cutoff if plan.HasField("approval") else cutoff
            times = plan.create_time, plan.approval.approve_time
            is_old = max(time.ToMilliseconds() for time in times) < limit * 1000
            if is_old and not store.holds_on_plan(plan_id):
                store.delete_plan(SERVER, plan_id)

    for records, ids, remove in (
        (store.deliveries, store.deliveries.ids(record_cutoff, settled=True), remove_delivery),
        (store.operations, store.operations.ids(cutoff, done=True), store.operations.delete),
        (store.replies, store.replies.ids(cutoff, state=REPLY_STATE_SENT), remove_reply),
        (store.cases, store.cases.ids(cutoff), remove_case),
        # Newest first, so that replans go before the plan whose approval they share.
        (store.plans, store.plans.ids(max(cutoff, record_cutoff))[::-1], remove_plan),
    ):
        for record_id in ids:
            with store.database.transaction():
                if records.ids(id=record_id) and not in_use(record_id):
                    remove(record_id)
    store.inbox.remove_older_than(cutoff)
    store.requests.forget_old(now)

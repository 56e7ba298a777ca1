"""Which of `fit`'s metadata go to the splitter, and which to the scorer."""

from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)

Routes = tuple[dict[str, Any], dict[str, Any]]  # for the splitter, and for the scorer


def is_routing() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def router_of(model: Any, own_requests: Any) -> MetadataRouter:
    """A scorer given by name has no requests of its own, and takes the sample weights."""
    wants_groups = get_routing_for_object(model.cv).consumes("split", ["groups"])
    if wants_groups and own_requests.fit.requests.get("groups") is None:
        own_requests.fit.add_request(param="groups", alias=True)
    router = MetadataRouter(owner=type(model).__name__).add_self_request(own_requests)
    router.add(splitter=model.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
    router.add(
        scorer=model.scoring, method_mapping=MethodMapping().add(caller="fit", callee="score")
    )
    return router


def routed(model: Any, metadata: dict[str, Any], **named: Any) -> Routes:
    """What they have asked for, if routing is enabled. The splitter gets any `groups` anyway."""
    given = {name: value for name, value in (metadata | named).items() if value is not None}
    groups = {"groups": given["groups"]} if "groups" in named.keys() & given.keys() else {}
    if is_routing():
        found = process_routing(model, "fit", **given)
        return groups | dict(found.splitter.split), dict(found.scorer.score)
    refuse_unrouted(model, metadata)
    return groups, {}


def refuse_unrouted(model: Any, metadata: dict[str, Any]) -> None:
    if metadata:
        raise ValueError(
            f"Passing extra keyword arguments to {type(model).__name__}.fit is only supported if "
            f"enable_metadata_routing=True, which sklearn.set_config sets: {sorted(metadata)}."
        )

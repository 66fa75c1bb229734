"""This server's values for the variables of the standard Server object."""

import functools
from collections.abc import Callable
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from cstr_core.device import ServiceName
from opcua_config import caps
from opcua_config.certificates import application_uri
from opcua_config.library import Ids, ua
from opcua_config.node_ids import NAMESPACE_URI


def server_values(service: ServiceName, max_sessions: int) -> dict[ua.NodeId, Callable[[], Any]]:
    """What gives the Variant of each variable below the Server object that we fill in."""
    started = datetime.now(UTC)
    try:
        release = version("cstr-hil")
    except PackageNotFoundError:
        release = "unknown"
    build = ua.BuildInfo(NAMESPACE_URI, "cstr-hil", f"cstr-hil {service}", release, "", started)
    uri = application_uri(service)
    kinds = ua.VariantType
    counts = {
        "MaxSessions": max_sessions,
        "MaxSubscriptionsPerSession": caps.SUBSCRIPTIONS_PER_SESSION,
        "MaxMonitoredItems": caps.ITEMS_PER_SERVER,
        "MaxArrayLength": caps.NODES_PER_REQUEST,
        "MaxStringLength": caps.REQUEST_SIZE,
        "MaxByteStringLength": caps.REQUEST_SIZE,
        "OperationLimits_MaxMonitoredItemsPerCall": caps.NODES_PER_REQUEST,
    }
    for name in ("Read", "Write", "RegisterNodes"):
        counts[f"OperationLimits_MaxNodesPer{name}"] = caps.NODES_PER_REQUEST
    for name in ("Browse", "TranslateBrowsePathsToNodeIds", "HistoryReadData", "MethodCall"):
        counts[f"OperationLimits_MaxNodesPer{name}"] = caps.NODES_PER_SLOW_REQUEST
    fixed = {
        "NamespaceArray": ua.Variant(["http://opcfoundation.org/UA/", uri, NAMESPACE_URI]),
        "ServerArray": ua.Variant([uri]),
        "ServiceLevel": ua.Variant(255, kinds.Byte),
        "Auditing": ua.Variant(False),
        "ServerStatus_State": ua.Variant(ua.ServerState.Running, kinds.Int32),
        "ServerStatus_StartTime": ua.Variant(started),
        "ServerStatus_SecondsTillShutdown": ua.Variant(0, kinds.UInt32),
        "ServerStatus_BuildInfo": ua.Variant(build),
        "ServerCapabilities_LocaleIdArray": ua.Variant(["en"]),
        "ServerCapabilities_MinSupportedSampleRate": ua.Variant(
            caps.SHORTEST_PUBLISHING_INTERVAL * 1000
        ),
    }
    for name in ("ProductUri", "ManufacturerName", "ProductName", "SoftwareVersion"):
        fixed[f"ServerStatus_BuildInfo_{name}"] = ua.Variant(getattr(build, name))
    for name, count in counts.items():
        fixed[f"ServerCapabilities_{name}"] = ua.Variant(count, kinds.UInt32)
    getters: dict[str, Callable[[], Any]] = {
        name: functools.partial(fixed.__getitem__, name) for name in fixed
    }
    getters["ServerStatus_CurrentTime"] = lambda: ua.Variant(datetime.now(UTC))
    getters["ServerStatus"] = lambda: ua.Variant(
        ua.ServerStatusDataType(started, datetime.now(UTC), ua.ServerState.Running, build)
    )
    return {ua.NodeId(getattr(Ids, f"Server_{name}")): get for name, get in getters.items()}

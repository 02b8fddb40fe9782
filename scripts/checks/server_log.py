"""A server that logs every plan that it runs, and what its log then shows."""

import json
import re
from collections import Counter
from dataclasses import dataclass, field

from scripts.cluster import Cluster

NODE_SETTINGS = {
    "BF Merge Join": "joinery.enable_bf_merge_join",
    "Heap-Filter Merge Join": "joinery.enable_heap_filter_join",
    "Progressive Merge Join": "joinery.enable_progressive_join",
    "Set Overlap Join": "joinery.enable_set_overlap_join",
    "Bloom Join": "joinery.enable_bloom_join",
    "Automatic Index": "joinery.enable_automatic_index",
}
INTERNAL_ERROR = "XX000"


def logging_cluster(settings: dict[str, str]) -> Cluster:
    """Sized like a default installation, whose plans the checks should resemble."""
    defaults = {
        "shared_preload_libraries": "joinery, auto_explain",
        "auto_explain.log_min_duration": "0",
        "auto_explain.log_nested_statements": "on",
        "logging_collector": "on",
        "log_destination": "jsonlog",
        "log_rotation_size": "0",
        "track_activity_query_size": "100kB",
        "shared_buffers": "128MB",
        "maintenance_work_mem": "64MB",
        "max_parallel_workers_per_gather": "2",
    }
    return Cluster(False, **defaults | settings)


def forcing(nodes: list[str]) -> dict[str, str]:
    """Settings that force these nodes, and turn the others off."""
    switches = {setting: str(node in nodes) for node, setting in NODE_SETTINGS.items()}
    return {"joinery.force": "on", **switches}


@dataclass
class Findings:
    node_runs: Counter[str] = field(default_factory=Counter)
    crashes: list[str] = field(default_factory=list)
    internal_errors: list[tuple[str, str]] = field(default_factory=list)  # message, statement
    statements: list[str] = field(default_factory=list)  # those that log_statement shows

    def describe_runs(self) -> str:
        return ", ".join(f"{node} {self.node_runs[node]}" for node in NODE_SETTINGS)


def read(cluster: Cluster) -> Findings:
    findings = Findings()
    for path in sorted(cluster.data.glob("log/*.json")):
        with path.open(encoding="utf-8", errors="replace") as log:
            for line in log:
                if line.endswith("}\n"):
                    note(findings, json.loads(line, strict=False))
    # A failed assertion goes to standard error, and so to the plain log.
    for path in cluster.data.glob("log/*.log"):
        findings.crashes += re.findall(r"^TRAP: .*", path.read_text(errors="replace"), flags=re.M)
    return findings


def note(findings: Findings, entry: dict[str, str]) -> None:
    message = entry.get("message", "")
    if message.startswith("duration:"):
        findings.node_runs.update(re.findall(r"Custom Scan \(([\w -]+)\)", message))
    elif message.startswith("statement: "):
        findings.statements.append(message.removeprefix("statement: "))
    elif "was terminated by signal" in message or entry["error_severity"] == "PANIC":
        findings.crashes.append(f"{message}\n{entry.get('detail', '')}")
    elif entry["error_severity"] == "ERROR" and entry.get("state_code") == INTERNAL_ERROR:
        findings.internal_errors.append((message, entry.get("statement", "")))

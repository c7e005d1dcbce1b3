"""Reads OpenMetrics text on stdin with Prometheus's parser, and prints the samples as JSON."""

import json
import sys
from collections.abc import Callable, Iterable

from prometheus_client.metrics_core import Metric
from prometheus_client.openmetrics.parser import text_string_to_metric_families

parse: Callable[[str], Iterable[Metric]] = text_string_to_metric_families
samples = (sample for family in parse(sys.stdin.read()) for sample in family.samples)
print(json.dumps({sample.name: sample.value for sample in samples}))

"""Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bigtrace.service.watch import ModelWatcher

# The client's default buckets start at 5 ms, which is above nearly every answer.
BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)


class Metrics(Collector):
    def __init__(self, watcher: ModelWatcher) -> None:
        self._watcher = watcher
        self.registry = registry = CollectorRegistry()
        self._requests = Counter(
            "bigtrace_requests", "Requests answered.", ["route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "bigtrace_request_seconds",
            "Time to answer.",
            ["route"],
            buckets=BUCKETS,
            registry=registry,
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def observe(self, route: str, status: int, seconds: float) -> None:
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def collect(self) -> Iterator[Metric]:
        watcher, proof = self._watcher, self._watcher.served.model.certificate
        yield CounterMetricFamily("bigtrace_model_reloads", "Switches of model.", watcher.reloads)
        for name, meaning, value in (
            ("stale", "1 while the model on disk cannot be used.", watcher.error is not None),
            ("certified", "1 if the model is a certified optimum.", proof.optimal),
            ("rank", "The model's rank.", proof.rank),
            ("relative_gap", "The model's relative duality gap.", proof.relative_gap),
        ):
            yield GaugeMetricFamily(f"bigtrace_model_{name}", meaning, float(value))

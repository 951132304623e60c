from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from threadpoolctl import threadpool_info

from bigtrace.shards.blas import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_one_thread_may_set_the_limit_and_another_lift_it():
    with one_blas_thread():
        assert blas_threads() == {1}
    before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_apples_blas_is_limited_and_restored(monkeypatch):
    settings = [0]
    library = SimpleNamespace(
        BLASGetThreading=lambda: settings[-1], BLASSetThreading=settings.append
    )
    monkeypatch.setattr("bigtrace.shards.blas._accelerate", lambda: library)
    with one_blas_thread():
        assert settings == [0, 1]
    assert settings == [0, 1, 0]

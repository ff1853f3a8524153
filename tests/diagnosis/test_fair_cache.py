"""The cache that bounds what the gateway remembers of each tenant."""

from gateway._support.fair_cache import FairCache


def test_a_flood_pushes_out_only_its_own_tenants_oldest_entries():
    cache = FairCache(100)
    for key in range(30):
        cache.put("quiet", key, key)
    for key in range(5000):
        cache.put("noisy", key, key)
        assert cache.get("noisy", 0) == 0
        assert cache.weight <= 100
    assert [cache.get("quiet", key) for key in range(30)] == list(range(30))
    assert (cache.get("noisy", 1), cache.get("noisy", 4999)) == (None, 4999)


def test_a_newcomer_gets_an_equal_share_of_a_full_cache():
    cache = FairCache(100)
    for tenant in ("first", "second"):
        for key in range(200):
            cache.put(tenant, key, True, weight=2)
    kept = [sum(bool(cache.get(t, key)) for key in range(200)) for t in ("first", "second")]
    assert all(24 <= count <= 26 for count in kept)


def test_it_stays_bounded_with_a_tenant_for_each_entry():
    cache = FairCache(100)
    for tenant in range(1000):
        cache.put(str(tenant), "key", 1)
    assert 95 <= cache.weight <= 100
    assert cache.get("999", "key") == 1

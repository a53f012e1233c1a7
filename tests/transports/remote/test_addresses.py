import pytest

import rsmatmul as rs
from rsmatmul.transports.remote.addresses import Address


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("Alice.Example.org:81", "alice.example.org:81"),
        (" node_7 ", "node_7:7450"),
        ("192.0.2.7", "192.0.2.7:7450"),
        ("[2001:DB8:0::1]:65535", "[2001:db8::1]:65535"),
        ("[::1]", "[::1]:7450"),
    ],
)
def test_an_address_has_one_written_form(given, meant):
    assert str(Address.parse(given)) == meant


@pytest.mark.parametrize(
    "given",
    ["", ":7450", "a:", "a:65536", "a:-1", "::1", "unix:/run/x", "dns:///a:1", "a b", "a/b", "-a", "1.2.3", "é.org"],
)
def test_other_text_never_reaches_grpc(given, master_key):
    with pytest.raises(ValueError, match="an address must"):
        rs.RemoteCluster([given], master_key)


@pytest.mark.parametrize(
    ("hosts", "error", "words"),
    [
        ("a:1,b:1", TypeError, "a list of addresses"),
        (6, TypeError, "a list of addresses"),
        ([("a", 1)], TypeError, "must be text"),
        ([], ValueError, "at least one"),
        (["a", "A:7450"], ValueError, "a:7450 more than once"),
        (["a:0"], ValueError, "port 0"),
    ],
)
def test_a_bad_list_of_hosts_is_refused(hosts, error, words, master_key):
    with pytest.raises(error, match=words):
        rs.RemoteCluster(hosts, master_key)

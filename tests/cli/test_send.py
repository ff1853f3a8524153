"""`bardo-gateway send`."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway import InferenceEnd
from gateway.tools.grpc_client import GrpcClient
from tests.harness import free_port, wait_for
from tests.harness.gateways import request_of, run_cli

GOOD, BAD = '{"type": "InferenceEnd", "cost_usd": 1}', '{"type": "InferenceEnd", "cost_usd": -1}'


@pytest.fixture
def send(gateway, tmp_path):
    def run(text, *flags):
        (file := tmp_path / "events").write_text(text)
        return run_cli("send", file, *flags, "--grpc", gateway.grpc_address)

    return run


@pytest.mark.parametrize(
    "text",
    [
        f"{GOOD}\n\n{BAD}\n{GOOD}\n{{oops\n",
        f"[\n{GOOD},\n{BAD},\n{GOOD},\n7]",
        "type,cost_usd\nInferenceEnd,1\nInferenceEnd,-1\nInferenceEnd,1\nInferenceEnd,lots\n",
    ],
)
def test_rejected_rows_are_named_by_line_and_the_rest_are_stored(gateway, send, text):
    result = send(text)
    assert (result.returncode, result.stdout.splitlines()[0]) == (
        1,
        "2 accepted, 0 duplicates, 0 ignored, 2 rejected",
    )
    assert "line 3: cost_usd is negative" in result.stderr
    assert "line 5: " in result.stderr
    assert gateway.spend()["total_spend_usdc"] == 2


def test_a_file_that_grew_adds_only_its_new_rows(send):
    flags = ("--set", "type=InferenceEnd", "--map", "cost_usd=price")
    assert send("price,note\n1,a\n1,a\n", *flags).stdout.startswith("2 accepted")
    assert send("price,note\n1,a\n1,a\n1,a\n", *flags).stdout.startswith("1 accepted, 2 duplicates")
    assert send("price,note\n1,b\n", *flags).stdout.startswith("1 accepted")


def test_a_wrong_flag_or_address_gets_a_helpful_line(send, tmp_path):
    assert "did you mean cost_usd" in send("a\n1\n", "--map", "cost=a").stderr
    assert "no such column" in send("a\n1\n", "--set", "type=CacheHit", "--map", "model=b").stderr
    (file := tmp_path / "good").write_text(GOOD)
    assert (
        "cannot reach a gateway"
        in run_cli("send", file, "--grpc", f"127.0.0.1:{free_port()}").stderr
    )


def test_a_sender_says_that_it_is_retrying_and_then_goes_on(start_gateway, capsys):
    gateway, said = start_gateway(grpc=f"127.0.0.1:{free_port()}"), []
    events = request_of(InferenceEnd(cost_usd=1)).events
    with GrpcClient(gateway.grpc_address) as client, ThreadPoolExecutor() as pool:
        client.publish(events)
        gateway.stop()
        sending = pool.submit(client.publish, events)
        wait_for(lambda: said.append(capsys.readouterr().err) or "\n" in "".join(said))
        gateway.start()
        assert sending.result().accepted == 1
    first, second = "".join([*said, capsys.readouterr().err]).splitlines()
    assert "does not answer; retrying for up to" in first
    assert second.endswith("answers again")

"""The adapter answers as a ClickHouse server does, and the scripts around it keep their word."""

import base64
import contextlib
import gzip
import http.client
import json
import socket
import struct
import subprocess
import time
from urllib.parse import urlencode, urlsplit

import lz4.frame
import pytest

LOGIN = {"X-ClickHouse-User": "ann", "X-ClickHouse-Key": "s3cret"}


def ask(url, body=b"", *, method="POST", headers=None, login=LOGIN, **parameters):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request(method, "/?" + urlencode(parameters), body, {**login, **(headers or {})})
    answer = connection.getresponse()
    answer.body = answer.read()
    answer.error = (answer.status, answer.getheader("X-ClickHouse-Exception-Code"))
    connection.close()
    return answer


def ok(url, body=b"", **more):
    answer = ask(url, body, **more)
    assert answer.status == 200, answer.body
    return answer.body


@pytest.fixture(scope="module")
def url(servers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clickhouse")
    yield servers("clickhouse", folder, "--login", "ann=s3cret")["url"]
    servers("stop", folder, "--kill")


@pytest.fixture
def table(url):
    ok(
        url,
        "CREATE OR REPLACE TABLE t (n UInt32, format String) ENGINE = MergeTree PARTITION BY n ORDER BY n",
    )


def test_a_user_logs_in_three_ways(url):
    basic = {"Authorization": "Basic " + base64.b64encode(b"ann:s3cret").decode()}
    assert ok(url, "SELECT 1") == ok(url, "SELECT 1", login=basic) == b"1\n"
    assert ok(url, "SELECT 1", login={}, user="ann", password="s3cret") == b"1\n"
    assert ask(url, "SELECT 1", login={}, user="ann", password="wrong").error == (403, "516")
    assert ask(url, "SELECT 1", login={}).error == (401, "194")


@pytest.mark.parametrize(
    ("sql", "error"),
    [
        ("SELECT * FROM nowhere", (404, "60")),
        ("1 + 1", (400, "62")),
        ("SELECT 1; SELECT 2", (400, "62")),
        ("SELECT throwIf(1)", (500, "395")),
        ("INSERT INTO t FORMAT CSV\nx,y", (400, "27")),
        ("INSERT INTO t SETTINGS max_partitions_per_insert_block = 1 FORMAT CSV\n1,a\n2,b", (500, "252")),
    ],
)
def test_errors_carry_the_servers_status_and_code(url, table, sql, error):
    answer = ask(url, sql)
    assert answer.error == error
    assert answer.body.startswith(f"Code: {error[1]}. DB::Exception".encode())


def test_get_only_reads(url, table):
    assert ask(url, method="GET", query="DROP TABLE t").error == (500, "164")
    assert ask(url, method="GET", query="INSERT INTO t FORMAT CSV 1,a").error == (500, "164")
    assert ok(url, method="GET", query="SELECT count() FROM t") == b"0\n"


def test_settings_hold_for_one_request(url, table):
    insert = "INSERT INTO t FORMAT CSV\n1,a\n2,b\n3,c\n"
    assert ask(url, insert, max_partitions_per_insert_block=2).error == (500, "252")
    assert json.loads(ask(url, insert).getheader("X-ClickHouse-Summary"))["written_rows"] == "3"
    assert ok(url, "SELECT currentDatabase()", database="system") == b"system\n"
    assert ok(url, "SELECT currentDatabase()") == b"default\n"


def test_binary_rows_arrive_in_chunks_whatever_their_first_byte(url, table):
    rows = [struct.pack("<I", n) + b"\x01a" for n in (ord("\n"), ord(" "), 0xFF)]
    ok(url, iter(rows), query="/* FORMAT CSV */ INSERT INTO t (n, format) FORMAT RowBinary")
    native = ok(url, "SELECT * FROM t", default_format="Native")
    ok(url, gzip.compress(native), query="INSERT INTO t FORMAT Native", headers={"Content-Encoding": "gzip"})
    assert ok(url, "SELECT n, count() FROM t GROUP BY n ORDER BY n") == b"10\t2\n32\t2\n255\t2\n"


def test_compressed_blocks_go_both_ways_and_are_checked(url, table):
    blocks = ok(url, "SELECT 7, randomPrintableASCII(1000) FROM numbers(3000)", compress=1)
    insert = {"query": "INSERT INTO t FORMAT TSV", "decompress": 1}
    ok(url, blocks, **insert)
    assert ask(url, blocks[:-1] + bytes([blocks[-1] ^ 1]), **insert).error == (500, "40")
    counted = ok(url, "SELECT count() FROM t", headers={"Accept-Encoding": "lz4"})
    assert lz4.frame.decompress(counted) == b"3000\n"


def test_a_form_binds_parameters(url):
    fields = {"query": "SELECT {text:String} FORMAT TSVRaw", "param_text": "it's"}
    parts = (f'--b\r\nContent-Disposition: form-data; name="{k}"\r\n\r\n{v}\r\n' for k, v in fields.items())
    form = {"Content-Type": "multipart/form-data; boundary=b"}
    assert ok(url, "".join(parts) + "--b--\r\n", headers=form) == b"it's\n"


def test_a_body_cut_short_inserts_nothing(url, table):
    with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as connection:
        head = "POST /?user=ann&password=s3cret HTTP/1.1\r\nContent-Length: 99\r\n\r\n"
        connection.sendall(f"{head}INSERT INTO t FORMAT CSV\n1,a\n".encode())
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(100) == b""
    assert ok(url, "SELECT count() FROM t") == b"0\n"


@pytest.mark.parametrize("how", [[], ["--kill"]])
def test_a_restart_keeps_port_and_data(servers, tmp_path, how):
    url = servers("clickhouse", tmp_path)["url"]
    ok(url, "CREATE TABLE kept ENGINE = MergeTree ORDER BY n AS SELECT 42 AS n", login={})
    servers("stop", tmp_path, *how)
    with pytest.raises(ConnectionRefusedError):
        ask(url)
    assert servers("clickhouse", tmp_path)["url"] == url
    assert ok(url, "SELECT n FROM kept", login={}) == b"42\n"
    servers("stop", tmp_path, "--kill")


@pytest.mark.parametrize("had_another", [False, True])
def test_a_server_ends_with_its_last_owner(servers, tmp_path, had_another):
    if had_another:
        servers("clickhouse", tmp_path)
        servers("stop", tmp_path, "--kill")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as owner:
        url = servers("clickhouse", tmp_path, "--owner", owner.pid)["url"]
    with pytest.raises(ConnectionRefusedError):
        for _ in range(600):
            # The kill can cut an answer off anywhere. Only a closed port shows that the server has ended.
            with contextlib.suppress(ConnectionResetError, BrokenPipeError, http.client.IncompleteRead):
                ask(url)
            time.sleep(0.1)


def test_a_taken_port_is_named(servers, tmp_path, url):
    port = urlsplit(url).port
    for server in ("kafka", "clickhouse"):
        assert f"port {port} is in use" in servers(server, tmp_path / server, "--port", port, fails=True)


def test_a_missing_prerequisite_is_named_with_its_package(servers, tmp_path):
    message = servers("kafka", tmp_path, env={"PATH": str(tmp_path)}, fails=True)
    assert "needs `java`" in message
    assert "apt-get install default-jre-headless" in message

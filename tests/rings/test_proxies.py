"""The algorithms `twemproxy` and `nginx`, against those programs."""

import http.client
import json
import random
import socket
import socketserver
import threading
import zlib

import pytest

from harness.processes import ROOT, Process, accepts, free_port, wait_for
from snowflaked import HashRing
from snowflaked.rings.algorithms import ALGORITHMS

VECTORS = json.loads((ROOT / "tests/vectors/proxy-rings.json").read_text(encoding="utf-8"))
_random = random.Random(1)
KEYS = [
    form.format(_random.getrandbits(40), _random.getrandbits(20))
    for form in ("{}", "user:{}", "订单-{}", "a{{{}}}b{}", "{{}}{}", "}}{}{{", "{{{{{}}}}}{{{}}}", "{{{}")
    for _ in range(100)
]


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: f"{case['algorithm']}-{len(case['nodes'])}")
def test_the_vectors(case):
    ring = HashRing(case["nodes"], algorithm=case["algorithm"], hash_tag=case["hash_tag"])
    assert ring.lookup_many(case["owners"]) == list(case["owners"].values())
    assert {key: ring.lookup(key) for key in case["owners"]} == case["owners"]


@pytest.mark.parametrize(
    ("name", "hashed"),
    [("a:80", b"a\x0080"), ("a", b"a\0"), ("[::1]", b"[::1]\0"), ("Unix:/a:80", b"/a:80\0")],
)
def test_nginx_hashes_the_host_and_the_port_apart(name, hashed):
    assert next(ALGORITHMS["nginx"].points(name, 1)) == [zlib.crc32(hashed + bytes(4))]


@pytest.fixture
def run_proxy(tmp_path):
    process = Process(tmp_path / "log")

    def run(port, *command):
        process.spawn(command)
        wait_for(lambda: accepts(port) or not process.running, command[0])
        assert process.running, process.log()

    yield run
    process.kill()


@pytest.fixture
def new_redis():
    """Starts a listener that answers each of Redis's GET commands with a node's name."""
    servers = []

    def start(alias):
        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                while all(self.rfile.readline() for _ in range(5)):
                    self.wfile.write(f"${len(name)}\r\n{name}\r\n".encode())

        servers.append(server := socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler))
        server.daemon_threads, address = True, "{}:{}".format(*server.server_address)
        name = alias or address
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        return address

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.full
@pytest.mark.parametrize(("aliases", "hash_tag"), [(False, None), (True, "{}")])
def test_twemproxy_routes_keys_as_its_own_list_does_here(
    run_proxy, new_redis, cli, server, tmp_path, aliases, hash_tag
):
    names = [f"cache-{number}" if aliases else "" for number in range(5)]
    listed = "".join(f"   - {new_redis(name)}:{n + 1} {name}".rstrip() + "\n" for n, name in enumerate(names))
    port, tag = free_port(), f'  hash_tag: "{hash_tag}"\n' if hash_tag else ""
    config = tmp_path / "nutcracker.yml"
    config.write_text(f"pool:\n  listen: 127.0.0.1:{port}\n  redis: true\n{tag}  servers:\n{listed}")
    run_proxy(port, "/usr/sbin/nutcracker", "-c", config, "-a", "127.0.0.1", "-s", free_port())
    with socket.create_connection(("127.0.0.1", port), 30) as proxy, proxy.makefile("rb") as replies:
        proxy.sendall(
            b"".join(b"*2\r\n$3\r\nGET\r\n$%d\r\n%b\r\n" % (len(k), k) for k in map(str.encode, KEYS))
        )
        routed = [replies.readline() and replies.readline().decode().strip() for _ in KEYS]
    assert len(set(routed)) == 5
    flags = ["--algorithm", "twemproxy", "--hash-tag", hash_tag or ""]
    assert owners(cli, server, f"twemproxy-{port}", listed, flags) == routed


@pytest.mark.full
@pytest.mark.parametrize("down", [False, True])
def test_nginx_routes_keys_as_its_own_list_does_here(run_proxy, cli, server, tmp_path, down):
    port, nodes = free_port(), [f"127.0.0.1:{free_port()}" for _ in range(4)]
    listed = "".join(f"    server {node} weight={n + 1} max_fails=0;\n" for n, node in enumerate(nodes))
    upstream = listed.replace("max_fails=0", "down", 1) if down else listed
    paths = "".join(
        f"{kind}_temp_path {tmp_path};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = tmp_path / "nginx.conf"
    config.write_text(f"""daemon off; master_process off; pid {tmp_path}/pid; events {{}}
        http {{ access_log off; {paths}
          upstream pool {{ hash $http_x_key consistent; {upstream} }}
          server {{ {"".join(f"listen {node};" for node in nodes)} return 200 $server_addr:$server_port; }}
          server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://pool; }} }} }}""")
    run_proxy(port, "/usr/sbin/nginx", "-e", "stderr", "-c", config)
    proxy, routed = http.client.HTTPConnection("127.0.0.1", port, timeout=30), []
    for key in KEYS:
        proxy.request("GET", "/", headers={"X-Key": key.encode()})
        routed.append(proxy.getresponse().read().decode())
    proxy.close()
    assert len(set(routed)) == 4 - down
    assert owners(cli, server, f"nginx-{port}", listed, ["--algorithm", "nginx"], nodes[:down]) == routed


def owners(cli, server, ring, listed, flags, down=()):
    env = {"SNOWFLAKED_SERVER": server.address, "SNOWFLAKED_ADMIN_TOKEN": server.admin_token}
    cli("ring", "put", ring, "-f", "-", *flags, stdin=listed, env=env)
    if down:
        cli("ring", "down", ring, *down, env=env)
    done = cli("ring", "lookup", ring, "--raw", stdin="\n".join(KEYS), env=env)
    return [line.split("\t")[1] for line in done.stdout.splitlines()]

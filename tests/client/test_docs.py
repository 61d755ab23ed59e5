"""Runs the programs of client/python/README.md as they are printed, but for the addresses."""

import json
import re
import subprocess
import sys
import urllib.request

import pytest

from harness.certificates import Authority
from harness.processes import Process, accepts, free_port, wait_for
from harness.server import clean_environment
from manual.blocks import blocks_run_by
from snowflaked_client import Client

PAGE = "client/python/README.md"
DJANGO_TEST = "tests/client/test_docs.py::test_the_django_recipe_migrates_once_and_serves_ids_as_strings"


@pytest.fixture
def program(server):
    """The one program that names the test."""
    (text,) = blocks_run_by(PAGE)
    return text.replace("127.0.0.1:7609", server.address)


@pytest.fixture
def python(server, tmp_path):
    """Runs Python in the test's folder, and returns what it prints."""

    def run(*arguments):
        env = clean_environment() | {"SNOWFLAKED_SERVERS": server.address}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def is_new(server):
    """Whether an ID is from the server, and from this test's time."""
    with Client(server.address) as client:
        before = client.get_id()
        yield lambda id: before < int(id) < client.get_id()


def test_the_asyncio_example_prints_new_ids(python, program, is_new):
    assert len(set(filter(is_new, re.findall(r"\d+", python("-c", program))))) == 3


def test_the_zookeeper_example(python, program, new_server, hosts):
    new_server("--zookeeper", hosts).start()
    assert int(python("-c", program.replace("127.0.0.1:2181/ids", hosts))) > 0


def test_the_tls_example(python, program, new_server, tmp_path):
    authority = Authority(tmp_path)
    authority.issue("client")
    cert, key = authority.issue()
    secure = new_server("--tls-cert", cert, "--tls-key", key, "--tls-client-ca", authority.cert).start()
    assert int(python("-c", program.replace("7609", str(secure.port)))) > 0


def test_the_sqlalchemy_recipe_stores_an_id_and_its_metadata_can_be_pickled(python, program, is_new):
    then = """
import pickle
from sqlalchemy import create_engine
from sqlalchemy.orm import Session
Base.metadata.create_all(engine := create_engine("sqlite://"))
with Session(engine) as session:
    session.add(order := Order())
    session.commit()
    print(order.id, pickle.loads(pickle.dumps(Base.metadata)).tables["orders"].c.id.default.arg(0))
"""
    stored, from_pickle = python("-c", program + then).split()
    assert is_new(stored) and is_new(from_pickle)


@pytest.fixture
def django(python, server, tmp_path):
    """Makes the recipe's project. Gives a function that runs code in its shell."""
    python("-m", "django", "startproject", "mysite", ".")
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop/__init__.py").touch()
    files = {text.split()[1]: text for text in blocks_run_by(PAGE, DJANGO_TEST)}  # each starts with `# FILE`
    addition = files.pop("mysite/settings.py").replace("127.0.0.1:7609", server.address)
    for file, text in files.items():
        (tmp_path / file).write_text(text)
    with (tmp_path / "mysite/settings.py").open("a") as settings:
        settings.write(addition)
        settings.write("INSTALLED_APPS += ['rest_framework', 'shop']\nALLOWED_HOSTS = ['testserver']\n")
    return lambda code: python("manage.py", "shell", "-v", "0", "-c", code)


def test_the_django_recipe_migrates_once_and_serves_ids_as_strings(python, django, is_new, tmp_path):
    python("manage.py", "makemigrations", "shop")
    migration = (tmp_path / "shop/migrations/0001_initial.py").read_text()
    assert "snowflaked_client.django.IdField(primary_key=True, serialize=False)" in migration
    session = """
import json
from django.core.management import call_command
from rest_framework.test import APIClient
call_command("makemigrations", "--check", verbosity=0)
call_command("migrate", "shop", verbosity=0)
made = [APIClient().post("/orders/", {"item": item}).json() for item in ("tea", "milk")]
print(json.dumps([made, APIClient().get("/orders/").json()]))
"""
    made, listed = json.loads(django(session))
    assert made == listed and [order["item"] for order in listed] == ["tea", "milk"]
    assert all(isinstance(order["id"], str) and is_new(order["id"]) for order in made)


def test_django_needs_a_server_only_to_save_rows(python, django, relay, tmp_path):
    with (tmp_path / "shop/models.py").open("a") as models:
        models.write("""
from django.contrib.auth.models import AbstractUser
class User(AbstractUser):
    id = IdField(primary_key=True)
    number = IdField(unique=True)
class Gift(Order):
    pass
""")
    with (tmp_path / "mysite/settings.py").open("a") as settings:
        settings.write(f"AUTH_USER_MODEL = 'shop.User'\nsnowflaked_client.configure({relay.address!r})\n")
    django("""
from django.core.management import call_command
from django.forms import modelform_factory
from shop.models import Order
for command in (["check"], ["makemigrations", "shop"], ["migrate"]):
    call_command(*command)
form = modelform_factory(Order, fields="__all__")
assert "item" in str(form()) and form({"item": "tea"}).is_valid()
Order(item="tea").full_clean()
Order.objects.create(id=7)
""")
    assert not relay.calls

    django("""
from django.db import connection
from django.test.utils import CaptureQueriesContext
from shop.models import Gift, Order, User
made = Order.objects.bulk_create(Order() for _ in range(1000))
with CaptureQueriesContext(connection) as queries:
    made.append(Order.objects.create())
assert [query["sql"].split()[0] for query in queries] == ["INSERT"]
made.append(Gift.objects.create())
made[0].save()
assert [7] + [order.pk for order in made] == list(Order.objects.order_by("id").values_list("id", flat=True))
user = User.objects.create(username="a")
user.save()
assert made[-1].pk < user.id < user.number == User.objects.get().number
""")
    assert relay.methods == ["describe", "get_id", *["get_ids"] * 5, *["get_id"] * 4]


def test_django_keeps_bulk_inserts_within_a_small_quota_and_apart_across_a_fork(django, server, name):
    with Client(server.address, admin_token=server.admin_token) as admin:
        admin.put_quota(name, 2000, burst_s=0.005, max_wait_ms=20)
        django(f"""
import os, snowflaked_client
from shop.models import Order
snowflaked_client.configure(useragent={name!r})
key = lambda: Order._meta.pk.get_pk_value_on_save(None)  # as in an INSERT that an error cut short
key(), key()
reading, writing = os.pipe()
if not os.fork():
    os.write(writing, key().to_bytes(8))
    os._exit(0)
assert len({{int.from_bytes(os.read(reading, 8)), *(key() for _ in range(300))}}) == 301
""")
        admin.delete_quota(name)


@pytest.mark.parametrize("faked", [False, True])
def test_the_fastapi_recipe_serves_an_id(program, is_new, tmp_path, faked):
    override = """
from snowflaked_client.testing import FakeAsyncClient
client = FakeAsyncClient()
"""
    (tmp_path / "main.py").write_text(program + override * faked)
    port, app = free_port(), Process(tmp_path / "log")
    app.spawn(
        [sys.executable, "-Wdefault", "-m", "uvicorn", "--app-dir", tmp_path, "--port", port, "main:app"]
    )
    try:
        wait_for(lambda: accepts(port), "uvicorn")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}/orders", b"", timeout=30) as reply:
            id = json.load(reply)["id"]
        app.stop()
    finally:
        app.kill()
    assert isinstance(id, str) and (int(id) > 0 if faked else is_new(id))
    assert "Traceback" not in app.log() and "ResourceWarning" not in app.log()

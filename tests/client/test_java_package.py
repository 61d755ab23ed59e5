"""The Java library passes its own checks, installs in an empty Maven project, and works as its README says.

tests/conformance checks how it fails over.
"""

import json
import os
import re
import shutil
import subprocess
import zipfile

import pytest

from conformance.watching import outcome
from harness.certificates import Authority
from harness.driver import REPLY_TIMEOUT_S, Driver, make
from harness.processes import ROOT, wait_for
from harness.relay import Relay
from manual.blocks import blocks_run_by, read_blocks
from snowflaked_client import Client

pytestmark = [pytest.mark.full, pytest.mark.timeout(900)]

HOME = ROOT / "client/java"
JAR = HOME / ".build/snowflaked-client-1.2.0.jar"
SURFACE = ROOT / "tests/release/surface-java.txt"
BLOCKS = read_blocks("client/java/README.md")
SHORT_RUN = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
JPA_AND_JSON = [
    f"/usr/share/java/{name}.jar"
    for name in (
        *("hibernate-core", "hibernate-entitymanager", "hibernate-commons-annotations", "h2", "javassist"),
        *("antlr", "commons-collections3", "dom4j", "geronimo-jpa_2.0_spec", "geronimo-jta-1.2-spec"),
        *("jackson-annotations", "jackson-core", "jackson-databind"),
    )
]
POM = """<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>example</groupId><artifactId>empty</artifactId><version>1</version>
  <properties><maven.compiler.release>11</maven.compiler.release></properties>
  <dependencies>{dependency}</dependencies>
</project>"""
SAVE_AN_INVOICE = """
public class Save {
  public static void main(String[] args) throws Exception {
    var manager = new org.hibernate.ejb.Ejb3Configuration()
      .addAnnotatedClass(Invoice.class)
      .setProperty("hibernate.dialect", "org.hibernate.dialect.H2Dialect")
      .setProperty("hibernate.connection.driver_class", "org.h2.Driver")
      .setProperty("hibernate.connection.url", "jdbc:h2:mem:test")
      .buildEntityManagerFactory()
      .createEntityManager();
    manager.getTransaction().begin();
    manager.createNativeQuery("create table Invoice (id bigint primary key)").executeUpdate();
    var invoice = new Invoice();
    manager.persist(invoice);
    manager.getTransaction().commit();
    System.out.println(manager.createNativeQuery("select id from Invoice").getSingleResult());
    System.out.println(new com.fasterxml.jackson.databind.ObjectMapper().writeValueAsString(invoice));
  }
}"""


def run(*command, cwd):
    env = os.environ | {"MAVEN_OPTS": " ".join(SHORT_RUN)}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.splitlines()


def program(first_use, snippets, address):
    """One class that runs the blocks in order. All but the first find a `client` ready."""
    imports = re.compile(r"^import .*\n", re.MULTILINE)
    bodies = "".join(f"{{\n{imports.sub('', text)}}}\n" for text in snippets)
    return f"""{"".join(imports.findall(first_use + "".join(snippets)))}
        public class Readme {{
          public static void main(String[] args) {{
            {imports.sub("", first_use)}
            try (var client = Client.builder().servers("{address}").build()) {{ {bodies} }}
          }}
        }}"""


def install_and_compile(project):
    """Returns the project's class path: its classes, the library, and the two jars that it may need."""
    repository = project / "repository"
    jar = shutil.copy(JAR, project)
    run(
        *("mvn", "--batch-mode", "--quiet", "--settings", HOME / "tools/debian-settings.xml"),
        *(f"-Dmaven.repo.local={repository}", f"-Dfile={jar}", f"-DpomFile={HOME / 'pom.xml'}"),
        "org.apache.maven.plugins:maven-install-plugin:3.1.0:install-file",
        "org.apache.maven.plugins:maven-compiler-plugin:3.10.1:compile",
        cwd=project,
    )
    folders = ["snowflaked", "org/apache/thrift", "org/slf4j/slf4j-api/1.7.32"]
    jars = [jar for folder in folders for jar in (repository / folder).rglob("*.jar")]
    assert len(jars) == 3, jars
    return [project / "target/classes", *jars]


def test_the_formatter_the_linter_and_the_unit_tests_pass():
    make("java", "check")


def public_surface():
    with zipfile.ZipFile(JAR) as jar:
        classes = re.findall(r"^(snowflaked/client/\w+)\.class$", "\n".join(jar.namelist()), re.MULTILINE)
    listing = "\n".join(run("javap", "-protected", "-cp", JAR, *classes, cwd=HOME))
    listing = re.sub(r"\b(java\.[a-z.]+|snowflaked\.client\.)(?=[A-Z])", "", listing)
    for head, name, body in re.findall(
        r"^(public .*?(?:class|interface) (\w+).*) \{\n([^}]*)", listing, re.M
    ):
        yield head
        yield from (f"{name}: {member.strip()}" for member in body.splitlines())


def test_the_public_surface_is_the_pinned_one():
    make("java")
    found, pinned = set(public_surface()), set(SURFACE.read_text().splitlines())
    assert not pinned - found, "This breaks programs that were written against a release"
    assert not found - pinned, f"Add these lines to {SURFACE.name}:\n" + "\n".join(sorted(found - pinned))


def test_the_readme_works_in_an_empty_maven_project(server, stub, tmp_path):
    make("java")
    texts = [re.sub(r"\b[ab]:7609", server.address, block.text) for block in BLOCKS]
    dependency, first_use, *snippets, entity = texts
    (short,) = blocks_run_by("README.md")
    first_use += short.replace("localhost:7609", server.address).replace("}", "System.out.println(id); }")
    sources = tmp_path / "src/main/java"
    sources.mkdir(parents=True)
    (tmp_path / "pom.xml").write_text(POM.format(dependency=dependency))
    (sources / "Readme.java").write_text(program(first_use, snippets, server.address))
    class_path = ":".join(map(str, install_and_compile(tmp_path)))

    with Client(server.address, admin_token=server.admin_token) as python:
        python.create_counter("tickets")
    before = stub(server).get_id("test")
    first_id, second_id, *printed = run("java", *SHORT_RUN, "-cp", class_path, "Readme", cwd=tmp_path)
    assert printed == re.findall(r"// prints (.*)", "".join(snippets)) != []

    class_path = ":".join([class_path, ".", *JPA_AND_JSON])
    (tmp_path / "Invoice.java").write_text(entity.replace("jakarta.", "javax."))
    (tmp_path / "Save.java").write_text(SAVE_AN_INVOICE)
    run("javac", *(f"-J{flag}" for flag in SHORT_RUN), "-cp", class_path, "Save.java", cwd=tmp_path)
    stored, sent = run("java", *SHORT_RUN, "-cp", class_path, "Save", cwd=tmp_path)
    assert json.loads(sent) == {"id": stored}
    assert before < int(first_id) < int(second_id) < int(stored) < stub(server).get_id("test")


def test_pem_keys_are_read_in_the_older_forms_and_again_when_they_change(new_server, tmp_path):
    ca, other = Authority(tmp_path / "ca"), Authority(tmp_path / "other")
    own, trusted, untrusted = ca.issue("server"), ca.issue("client"), other.issue("client")
    rsa = [tmp_path / "rsa.pem", tmp_path / "rsa.key"]
    run(
        *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=rsa"),
        *("-out", rsa[0], "-keyout", rsa[1]),
        cwd=tmp_path,
    )
    server = new_server("--tls-cert", own.cert, "--tls-key", own.key, "--tls-client-ca", ca.cert).start()
    files = {"tls_ca": ca.cert, "tls_cert": tmp_path / "now.pem", "tls_key": tmp_path / "now.key"}

    def put(cert, key):
        shutil.copy(cert, files["tls_cert"])
        run("openssl", "pkey", "-traditional", "-in", key, "-out", files["tls_key"], cwd=tmp_path)
        assert re.search("BEGIN (RSA|EC) PRIVATE KEY", files["tls_key"].read_text())

    put(trusted.cert, untrusted.key)
    with pytest.raises(ValueError, match="is not the key of"):
        Driver("java", **files)

    put(*rsa)
    client = Driver("java", servers=server.address, timeout_ms=30_000, fail_fast=1, **files)
    try:
        assert outcome(client, "id") in ("TlsError", "Unavailable")
        put(*trusted)
        wait_for(lambda: outcome(client, "id") == "ok")
    finally:
        client.kill()


@pytest.fixture
def twins(new_server):
    """A client, a relay to its first server, and its second, which has the same slot and is not started."""
    relay, twin = Relay(new_server("--worker-id", 1).start().port), new_server("--worker-id", 1)
    client = Driver("java", servers=f"{relay.address},{twin.address}", timeout_ms=120_000)
    yield client, relay, twin
    client.kill()
    relay.close()


def test_a_server_that_turns_ready_after_it_was_described_is_judged(twins):
    client, relay, twin = twins
    twin.start()
    relay.spoil = lambda method, reply: None
    client.id()
    ready = b"\2\0\3\1"
    relay.spoil = lambda method, reply: (
        reply if "get_id" in relay.methods else reply.replace(ready, ready[:-1] + b"\0", 1)
    )
    last = wait_for(lambda: (kind := outcome(client, "id")) and "get_id" in relay.methods and kind)
    assert last == "ServerMismatch"


def test_a_reply_that_was_held_up_while_its_server_was_replaced_is_judged(twins):
    client, relay, twin = twins
    relay.holding = {"get_id"}
    [held] = client.send("id")
    wait_for(lambda: relay.held)
    relay.spoil = lambda method, reply: None
    twin.start()
    client.id()
    relay.spoil, relay.holding = lambda method, reply: reply, set()
    assert getattr(held.exception(REPLY_TIMEOUT_S), "kind", "ok") == "ServerMismatch"

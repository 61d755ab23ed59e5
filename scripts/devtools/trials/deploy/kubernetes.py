"""The manifest on a control plane with no node. The checks write the pod status that a kubelet would."""

import json
import os
import secrets
from pathlib import Path

from harness.certificates import Authority
from harness.processes import Process, free_port, wait_for
from trials.deploy.steps import DEPLOY, PATIENCE_S, attempt, expect, manual_block, run
from trials.frame import Workspace

PODS = [f"snowflaked-{number}" for number in range(3)]
CONTROLLERS = "statefulset,disruption,serviceaccount"


class ControlPlane:
    def __init__(self, space: Workspace, programs: Path) -> None:
        home = space.home / "kubernetes"
        authority, token, port = Authority(home), secrets.token_hex(), free_port()
        cert, key = authority.issue()
        config = home / "kubeconfig"
        self.env = {"PATH": f"{programs}:{os.environ['PATH']}", "HOME": str(home), "KUBECONFIG": str(config)}
        (home / "tokens").write_text(f"{token},admin,admin,system:masters\n")
        server = (f"--server=https://127.0.0.1:{port}", f"--certificate-authority={authority.cert}")
        self.kubectl("config", "set-cluster", "trial", *server)
        self.kubectl("config", "set-credentials", "admin", f"--token={token}")
        self.kubectl("config", "set-context", "trial", "--cluster=trial", "--user=admin", "--namespace=ids")
        self.kubectl("config", "use-context", "trial")

        def start(program: str, *flags: str) -> Process:
            process = space.own(Process(home / f"{program}.log"))
            process.spawn([programs / program, *flags], self.env)
            return process

        start("etcd", f"--data-dir={home / 'etcd'}")
        api = start(
            "kube-apiserver",
            *("--etcd-servers=http://127.0.0.1:2379", "--bind-address=127.0.0.1", f"--secure-port={port}"),
            *("--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none"),
            *(f"--tls-cert-file={cert}", f"--tls-private-key-file={key}", f"--token-auth-file={home}/tokens"),
            *(f"--service-account-key-file={cert}", f"--service-account-signing-key-file={key}"),
            *("--service-account-issuer=trial", "--service-cluster-ip-range=192.0.2.0/24"),
        )
        wait_for(lambda: not (api.running and self.attempt("get", "--raw=/readyz")[0]), "the API", PATIENCE_S)
        if not api.running:
            raise RuntimeError(f"kube-apiserver exited:\n{api.log()[-4000:]}")
        start(
            "kube-controller-manager",
            *(f"--kubeconfig={config}", f"--controllers={CONTROLLERS}"),
            *("--leader-elect=false", "--secure-port=0"),
        )

    def kubectl(self, *arguments: object) -> str:
        return run("kubectl", *arguments, env=self.env)

    def attempt(self, *arguments: object, stdin: str = "") -> tuple[int, str]:
        return attempt("kubectl", *arguments, stdin=stdin, env=self.env)

    def validate(self, manifest: str) -> tuple[int, str]:
        flags = ("--dry-run=server", "--validate=strict", "--warnings-as-errors")
        return self.attempt("create", *flags, "-f", "-", stdin=manifest)

    def set_readiness(self, ready: bool) -> None:
        """Waits for all three pods, marks them, and waits until the budget has seen that."""
        status = {"phase": "Running", "conditions": [{"type": "Ready", "status": str(ready)}]}
        for pod in PODS:
            self.kubectl("wait", "--for=create", f"pod/{pod}", f"--timeout={PATIENCE_S}s")
            self.kubectl("patch", "pod", pod, "--subresource=status", "-p", json.dumps({"status": status}))
        for field, count in (("expectedPods", 3), ("currentHealthy", 3 * ready)):
            condition = f"--for=jsonpath={{.status.{field}}}={count}"
            self.kubectl("wait", condition, "pdb/snowflaked", f"--timeout={PATIENCE_S}s")

    def evict(self, pod: str) -> tuple[int, str]:
        """Makes the request that `kubectl drain` makes."""
        body = json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}})
        path = f"/api/v1/namespaces/ids/pods/{pod}/eviction"
        return self.attempt("create", f"--raw={path}", "-f", "-", stdin=body)


def check(space: Workspace, programs: Path) -> None:
    plane = ControlPlane(space, programs)
    plane.kubectl("create", "namespace", "ids")
    policy = (f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn"))
    plane.kubectl("label", "namespace", "ids", *policy)

    manifest = (DEPLOY / "statefulset.yaml").read_text()
    status, output = plane.validate(manifest)
    version = run(programs / "kube-apiserver", "--version")
    expect(f"{version} accepts it, with strict validation and the restricted policy", not status, output)
    status, output = plane.validate(manifest.replace("replicas:", "replica:"))
    expect("it refuses a copy with a misspelt field", status and "unknown field" in output, output)
    status, output = plane.validate(manifest.replace("runAsNonRoot: true", "runAsNonRoot: false"))
    expect("it refuses a copy that may run as root", status and "PodSecurity" in output, output)

    run("sh", "-ec", manual_block("Kubernetes", "sh"), env=plane.env)
    plane.set_readiness(False)
    claims = plane.kubectl("get", "pvc", "-o", "jsonpath={.items[*].metadata.name}").split()
    wanted = [f"state-{pod}" for pod in PODS]
    expect("the manual's commands make three pods, each with a volume claim", claims == wanted, claims)
    status, output = plane.evict(PODS[0])
    expect("a drain can evict a pod while none is ready", not status, output)
    plane.set_readiness(True)
    first, second = plane.evict(PODS[0]), plane.evict(PODS[1])
    one = not first[0] and second[0] and "disruption budget" in second[1]
    expect("a drain can evict only one of three ready pods", one, (first, second))

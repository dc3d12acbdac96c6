"""A real kube-apiserver, and in place of its controllers and kubelets, local processes.

Each pod is made through the API, so admission sees it. Its container is a process with the pod's
arguments, variables, secrets and service account, at a loopback address of its own.
"""

import base64
import contextlib
import json
import os
import random
import ssl
import subprocess
import threading
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BUILD, ROOT, eventually, hold_port, run, self_signed

TOOLS = ROOT / "target/tools/coordinators/bin"
NAMESPACE = "team"
CORE = f"/api/v1/namespaces/{NAMESPACE}"
MOST_PODS = 8
NOW = "2026-01-01T00:00:00Z"
# In a mount namespace, so that the pod has its own /run and its own names for hosts.
ENTER = 'mount --bind run /run && mount --bind hosts /etc/hosts && exec "$@"'
UNSHARE = ["unshare", "--map-root-user", "--mount"]


def need_tools():
    if not (TOOLS / "helm").exists():
        pytest.skip("Helm is not installed, which takes micromamba")


class Api:
    def __init__(self, directory, etcd_url, cleanup):
        self.port = cleanup.enter_context(hold_port()).getsockname()[1]
        self.directory, self.url = directory, f"https://127.0.0.1:{self.port}"
        self.pem, key = self_signed(directory, "IP:127.0.0.1")
        (directory / "users").write_text("root,root,1,system:masters\n")
        flags = {
            "etcd-servers": "http://" + etcd_url.split("/")[2],
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "secure-port": self.port,
            "endpoint-reconciler-type": "none",
            "authorization-mode": "RBAC",
            "token-auth-file": "users",
            "tls-cert-file": self.pem,
            "tls-private-key-file": key,
            "service-account-issuer": "tests",
            "service-account-signing-key-file": key,
            "service-account-key-file": key,
            "service-cluster-ip-range": "10.78.0.0/24",
            "feature-gates": "PodTopologyLabelsAdmission=true",
        }
        command = [TOOLS / "kube-apiserver", *(f"--{name}={it}" for name, it in flags.items())]
        with open(directory / "log", "w") as log:
            process = subprocess.Popen(command, cwd=directory, stderr=log)
        cleanup.callback(process.wait)
        cleanup.callback(process.kill)
        trust = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.pem))
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trust)

        def is_ready():
            with contextlib.suppress(OSError):
                return self("GET", "/api/v1/namespaces/default")

        eventually(is_ready, 300)
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self("POST", "/api/v1/namespaces", {"metadata": {"name": NAMESPACE, "labels": labels}})
        self("POST", f"{CORE}/serviceaccounts", {"metadata": {"name": "default"}})

    def __call__(self, method, path, body=None, token="root"):
        kind = "merge-patch+json" if method == "PATCH" else "json"
        headers = {"Authorization": f"Bearer {token}", "Content-Type": f"application/{kind}"}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        try:
            return json.load(self.opener.open(request, timeout=60))
        except urllib.error.HTTPError as error:
            error.add_note(error.read().decode())
            raise

    def token(self, account):
        return self("POST", f"{CORE}/serviceaccounts/{account}/token", {})["status"]["token"]

    def secret(self, name):
        data = self("GET", f"{CORE}/secrets/{name}")["data"]
        return {key: base64.b64decode(it) for key, it in data.items()}

    def helm(self, *arguments, check=True):
        access = [f"--kube-apiserver={self.url}", f"--kube-ca-file={self.pem}", "--kube-token=root"]
        command = [TOOLS / "helm", *arguments, *access, f"--namespace={NAMESPACE}"]
        return run(*command, check=check, env={"HOME": self.directory})


class Machines:
    """They run the one StatefulSet's pods, two to a zone, and the Jobs."""

    def __init__(self, api, name, directory, cleanup):
        if run(*UNSHARE, "mount", "-t", "tmpfs", "tmpfs", "/run", check=False).returncode:
            pytest.skip("a mount namespace cannot be made")
        self.api, self.name, self.directory = api, name, directory
        self.network = f"127.{random.randint(1, 250)}.{random.randint(1, 250)}"
        self.pods, self.jobs, self.job_logs, self.is_over = {}, {}, {}, threading.Event()
        for number in range(MOST_PODS):
            labels = {"topology.kubernetes.io/zone": f"zone-{number // 2 % 2}"}
            api("POST", "/api/v1/nodes", {"metadata": {"name": machine(number), "labels": labels}})
        self.working = cleanup.enter_context(ThreadPoolExecutor()).submit(self.work)
        cleanup.callback(self.close)

    def ip(self, number):
        return f"{self.network}.{number + 1}"

    def host(self, number):
        return f"{self.name}-{number}.{self.name}-nodes.{NAMESPACE}.svc"

    def work(self):
        while not self.is_over.wait(0.2):
            for it in self.api("GET", f"/apis/apps/v1/namespaces/{NAMESPACE}/statefulsets")[
                "items"
            ]:
                self.keep_pods(it["spec"])
            for job in self.api("GET", f"/apis/batch/v1/namespaces/{NAMESPACE}/jobs")["items"]:
                self.keep_job(job)

    def keep_pods(self, spec):
        for number in [it for it in self.pods if it >= spec["replicas"]]:
            self.pods[number].terminate()
            assert self.pods.pop(number).wait(120) == 0
        for number in range(spec["replicas"]):
            if number not in self.pods or self.pods[number].poll() == 0:
                self.pods[number] = self.start(f"{self.name}-{number}", spec["template"], number)

    def keep_job(self, job):
        name, uid = job["metadata"]["name"], job["metadata"]["uid"]
        if uid not in self.jobs:
            self.jobs[uid] = self.start(name, job["spec"]["template"], MOST_PODS - 1)
        if (code := self.jobs[uid].poll()) is None or job["status"]:
            return
        self.job_logs[name] = (self.directory / name / "log").read_text()
        kinds = ["FailureTarget", "Failed"] if code else ["SuccessCriteriaMet", "Complete"]
        status = {"startTime": NOW, "conditions": [{"type": it, "status": "True"} for it in kinds]}
        status |= {"failed": 1} if code else {"succeeded": 1, "completionTime": NOW}
        path = f"/apis/batch/v1/namespaces/{NAMESPACE}/jobs/{name}/status"
        self.api("PATCH", path, {"status": status})

    def start(self, name, template, number):
        volumes = [*template["spec"]["volumes"], {"name": "data", "emptyDir": {}}]
        spec = template["spec"] | {"nodeName": machine(number), "volumes": volumes}
        pod = {"metadata": {"name": name}, "spec": spec}
        pod = self.api("POST", f"{CORE}/pods?dryRun=All", pod)
        home, [container] = self.directory / name, pod["spec"]["containers"]
        self.write_files(home, pod["spec"])

        def localized(text):
            text = text.replace("0.0.0.0", self.ip(number)).replace("127.0.0.1", self.ip(number))
            return text.replace("=/data/", f"={home}/data/").replace("$(POD)", name)

        zone = "topology.kubernetes.io/zone"
        fields = {"metadata.name": name, "spec.nodeName": machine(number)}
        fields[f"metadata.labels['{zone}']"] = pod["metadata"]["labels"][zone]
        variables = {"PATH": f"{BUILD}:{os.defpath}", "KUBERNETES_SERVICE_HOST": "127.0.0.1"}
        variables["KUBERNETES_SERVICE_PORT"] = str(self.api.port)
        for it in container["env"]:
            field = it.get("valueFrom", {}).get("fieldRef", {}).get("fieldPath")
            variables[it["name"]] = fields[field] if field else localized(it.get("value", ""))
        command = container.get("command", ["warmcache"]) + container.get("args", [])
        (home / "variables").write_text(json.dumps(variables))
        with open(home / "log", "w") as log:
            return self.enter(name, map(localized, command), stdout=log, stderr=log)

    def write_files(self, home, spec):
        hosts = [f"{self.ip(it)} {self.host(it)}" for it in range(MOST_PODS)]
        files = {"hosts": "\n".join([*hosts, f"{self.ip(0)} {self.name}.{NAMESPACE}.svc"]).encode()}
        for source in spec["volumes"][0]["projected"]["sources"]:
            secret = self.api.secret(source["secret"]["name"])
            files |= {f"run/warmcache/{key}": it for key, it in secret.items()}
        if spec.get("automountServiceAccountToken", True):
            account = "run/secrets/kubernetes.io/serviceaccount"
            files[f"{account}/token"] = self.api.token(spec["serviceAccountName"]).encode()
            files[f"{account}/ca.crt"] = self.api.pem.read_bytes()
        for path, content in files.items():
            (home / path).parent.mkdir(parents=True, exist_ok=True)
            (home / path).write_bytes(content)

    def enter(self, pod, command, **options):
        """As `kubectl exec` does."""
        home = self.directory / pod
        variables = json.loads((home / "variables").read_text())
        command = [*UNSHARE, "sh", "-c", ENTER, "sh", *command]
        return subprocess.Popen(command, cwd=home, env=variables, start_new_session=True, **options)

    def close(self):
        self.is_over.set()
        try:
            self.working.result()
        finally:
            for process in [*self.pods.values(), *self.jobs.values()]:
                if process.poll() is None:
                    os.killpg(process.pid, 9)
                    process.wait()


def machine(number):
    """So long that the record is of the size at which nodes ask only for its version."""
    return f"machine-{number}" + ".in-a-cloud-with-long-names" * 6

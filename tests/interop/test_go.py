"""The Go example, on stubs that the manual's command generates."""

import os
import re
import shutil

from harness import ROOT, cli, need, run, suspend

# Debian's gRPC library, so that the build needs no network.
LIBRARIES = "/usr/share/gocode"
NEEDED = [
    f"{LIBRARIES}/src/google.golang.org/grpc",
    # Only version 1.5 has this file. The stubs do not work with 1.3, which Debian would choose.
    f"{LIBRARIES}/src/github.com/golang/protobuf/proto/wire.go",
]


def test_the_go_example_loads_once_and_rides_out_an_outage(serve, tmp_path):
    need("go", "protoc-gen-go-grpc", *NEEDED)
    project = shutil.copytree(ROOT / "examples/go", tmp_path / "src/example.com/myservice")
    manual = (ROOT / "docs/clients.md").read_text()
    settings, command = re.search(r"(?s)```yaml\n(.*?)```.*?```sh\n(.*?)```", manual).groups()
    (project / "buf.gen.yaml").write_text(settings)
    run("bash", "-c", command.replace("path/to/warmcache", str(ROOT)), cwd=project)
    places = {"GOPATH": f"{tmp_path}:{LIBRARIES}", "GOCACHE": str(ROOT / "target/tools/go-cache")}
    options = {"cwd": project, "env": os.environ | places | {"GO111MODULE": "off"}, "timeout": 900}
    assert run("gofmt", "-d", "main.go", **options).stdout == ""
    run("nice", "go", "build", "-o", "example", **options)
    run("nice", "go", "vet", **options)

    server = serve()

    def loads(*deadline):
        done = run(project / "example", "-addr", server.address, *deadline, timeout=60)
        assert done.stdout.count("the plan is free\n") == 10
        return done.stdout.count("asking the database")

    assert [loads("-deadline", "30s") for _ in range(2)] == [1, 0]
    entry = cli("get", "plan:7", "--addr", server.address)
    assert (entry["text"], round(entry["ttl_seconds"] / 60)) == ("free", 5)
    suspend(server.process)
    assert loads() == 10

"""Stops a sweep's node, and bundles its log with what duet_measure left."""

from collections import Counter
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

from ansible.module_utils.basic import AnsibleModule

MAX_LOG_LINES = 100_000


def fold(samples: str) -> str:
    """From perf's thread name and frames, innermost first, to a line for each distinct stack."""
    stacks: Counter[str] = Counter()
    for sample in filter(str.strip, samples.split("\n\n")):
        thread, *frames = (line.strip() for line in sample.strip().splitlines())
        names = (frame.partition(" ")[2].replace(";", ",") for frame in reversed(frames))
        stacks[";".join([thread, *names])] += 1
    return "".join(f"{stack} {count}\n" for stack, count in stacks.items())


def main() -> None:
    module = AnsibleModule({"name": {"required": True}, "block_id": {}})
    name = module.params["name"]
    out = Path("/run", name)

    def output(*command: str) -> str:
        return str(module.run_command(list(command), check_rc=True)[1])

    output("systemctl", "stop", name)
    # Each point installs its own genesis just before it starts the node.
    since_s = int(Path("/var/lib", name, "genesis.json").stat().st_mtime)
    journal = ["journalctl", "--unit", name, f"--since=@{since_s}", f"--lines={MAX_LOG_LINES}"]
    with ZipFile(out / "bundle.zip", "w", ZIP_DEFLATED) as bundle:
        bundle.writestr("node.log", output(*journal, "--output=cat"))
        if module.params["block_id"]:
            bundle.writestr("block-id", module.params["block_id"])
            bundle.write(out / "measured.json", "measured.json")
        if (out / "perf.data").exists():
            options = ["--no-inline", "--fields=comm,ip,sym", f"--input={out / 'perf.data'}"]
            bundle.writestr("stacks.txt", fold(output("perf", "script", *options)))
    module.exit_json(changed=True, path=str(out / "bundle.zip"))


if __name__ == "__main__":
    main()

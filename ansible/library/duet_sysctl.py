"""Applies the settings of a sysctl file that are not in force, and warns of any that are refused.

Containers and some kernels lack a setting or forbid it. A node runs without them, if slower.
"""

from pathlib import Path

from ansible.module_utils.basic import AnsibleModule


def adopt_fq(module: AnsibleModule) -> bool:
    """A new default queue reaches only interfaces that come up later, so set it on the uplink."""
    default = Path("/proc/sys/net/core/default_qdisc")
    if not (default.exists() and default.read_text().strip() == "fq"):
        return False
    routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()]
    changed = False
    for uplink in {route[0] for route in routes if route[1] == "00000000"}:
        if "qdisc fq " not in module.run_command(["tc", "qdisc", "show", "dev", uplink])[1]:
            status, _, why = module.run_command(
                ["tc", "qdisc", "replace", "dev", uplink, "root", "fq"]
            )
            if status != 0:
                module.warn(f"{uplink} keeps its queue: {why}")
            changed |= status == 0
    return changed


def main() -> None:
    module = AnsibleModule({"path": {"type": "path", "required": True}})
    changed, refused = False, []
    for line in Path(module.params["path"]).read_text().splitlines():
        if "=" not in line or line.lstrip().startswith(("#", ";")):
            continue
        key, value = (part.strip() for part in line.lstrip("- ").split("=", 1))
        setting = Path("/proc/sys", *key.split("."))
        try:
            if setting.read_text().split() != value.split():
                setting.write_text(value)
                changed = True
        except OSError:
            refused.append(key)
    if refused:
        module.warn(f"The kernel refused these settings: {', '.join(refused)}")
    module.exit_json(changed=adopt_fq(module) or changed)


if __name__ == "__main__":
    main()

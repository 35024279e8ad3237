"""Applies the settings of a sysctl file that are not in force, and warns of any that are refused.

Containers and some kernels lack a setting or forbid it. A node runs without them, if slower.
"""

from pathlib import Path

from ansible.module_utils.basic import AnsibleModule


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
    module.exit_json(changed=changed)


if __name__ == "__main__":
    main()

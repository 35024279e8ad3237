"""Limits the rate at which a host sends, or lifts that limit if the rate is 0."""

import json

from ansible.module_utils.basic import AnsibleModule

# Marks the queue as this module's, so that no other is ever removed.
HANDLE = "d0e7:"


def main() -> None:
    module = AnsibleModule({"mbit_s": {"type": "int", "required": True}})
    mbit_s = module.params["mbit_s"]

    def output(*command: str) -> str:
        return str(module.run_command(list(command), check_rc=True)[1])

    # The default route is listed first.
    routes = json.loads(output("ip", "-json", "route", "show"))
    devices = [route["dev"] for route in routes if "dev" in route]
    if not devices:
        module.fail_json(msg="This host has no route, so there is no interface to limit.")
    device = ("dev", devices[0])
    was_limited = HANDLE in output("tc", "qdisc", "show", *device, "root")
    if was_limited:
        output("tc", "qdisc", "delete", *device, "root")
    if mbit_s:
        # The bucket holds 2 ms at that rate, and at least two of the largest segments.
        burst_bytes = max(250 * mbit_s, 140_000)
        bucket = ("tbf", "rate", f"{mbit_s}mbit", "burst", str(burst_bytes), "latency", "50ms")
        output("tc", "qdisc", "replace", *device, "root", "handle", HANDLE, *bucket)
        # Behind the bucket, flows still take turns, so a vote does not wait for chunks.
        if module.run_command(["tc", "qdisc", "replace", *device, "parent", f"{HANDLE}1", "fq"])[0]:
            module.warn("This kernel has no fq queue, so all flows share one queue at the limit.")
    module.exit_json(changed=was_limited or mbit_s > 0)


if __name__ == "__main__":
    main()

"""Makes and removes the EC2 resources of one run, all of which carry its tag."""

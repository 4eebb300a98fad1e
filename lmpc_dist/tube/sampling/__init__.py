"""Tube learning whose margins come from roll-outs or logs."""

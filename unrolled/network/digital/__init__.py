"""The solver for problems with no analog stage to design and no fronthaul limit. It works on the dual uplink."""

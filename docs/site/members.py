"""Which members of the public classes the API reference leaves out."""

# The packages use these among themselves.
INTERNAL = (
    "_.*|actions_in|as_state|doomed|fingerprint|given_for|has_own_rest|has_sensors|is_estimated|"
    "kind_of|navigator_for|numbered_states|outcomes|pair|possible_for|preset|restore|sharing|"
    "signature|spec|step_floor|stops_at"
)

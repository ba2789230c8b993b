"""The choices that the kernel checks. A fault here can loosen a bound, but not falsify one."""

"""What disks and operators do to stored files."""


def flip(path, at=None):
    """Flip one bit: at an offset, in the first octet of some text, or else in the middle."""
    octets = bytearray(path.read_bytes())
    at = len(octets) // 2 if at is None else octets.index(at) if isinstance(at, bytes) else at
    octets[at] ^= 1
    path.write_bytes(octets)


def lose_database(site, postgresql=None):
    if site.settings["server"].get("database"):
        site.configure(server={"database": postgresql.create(template="migrated")})
    site.forget_service()
    for part in site.data.glob("dds.sqlite*"):
        part.unlink()

"""Which faults of a stored file an intake may work round."""

import errno

from dds_server.archive.storage.sectors import is_bad_sector

_OF_ITS_PLACE = {errno.EACCES, errno.EISDIR, errno.ENOTDIR}


def is_of_one_file(error: OSError) -> bool:
    """Say whether the fault lies with the file and will last, unlike a lack of memory or of descriptors."""
    return is_bad_sector(error) or error.errno in _OF_ITS_PLACE

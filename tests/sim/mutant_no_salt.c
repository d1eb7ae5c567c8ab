/* Linked with --wrap: checksums are the same in every volume and segment. */
#include "segfs/segment/checksum.h"

__typeof__(checksum_salt) __wrap_checksum_salt;

uint64_t __wrap_checksum_salt(const uint8_t uuid[16], uint64_t serial)
{
	(void)uuid;
	(void)serial;
	return 1;
}

/* A host's end of control.h: what a command asks of a volume that has no mount. */
#ifndef TOOLS_HOST_CONTROL_H
#define TOOLS_HOST_CONTROL_H

#include "tools/holdings.h"

/* Until the connection ends, which cancels its request. The peer is an administrator. */
void host_control_serve(struct segfs *fs, struct holdings *holdings, int fd);

#endif

// `sdbc/scsi`: what it takes to write an adapter and get a BlockDevice from it. See docs/scsi.md.
export type { Clock, Timer } from '../os/clock.js';
export { SdbcError } from '../os/errors.js';
export type { Bytes, ErrnoCode } from '../os/portable-types.js';
export { AdapterCapabilities } from './adapter-capabilities.js';
export { AbandonedTransfer, FBA_BYTES } from './block-device.js';
export type { BlockDevice, Extent, Geometry, ResetScope, Segments } from './block-device.js';
export { CAPABILITIES, lookupCapability, Whom, type Capability, type SetCapResult } from './capabilities.js';
export { decodeCommand, type Command, type Operation } from './cdb.js';
export { describeDisk, lbaStatusData, type DiskDescription } from './disk-pages.js';
export { attachDisk, type DiskOptions } from './disk.js';
export { DevInfo, hbaAttach, hbaAttachSetup, hbaDetach, HbaFlag, ScsiOption } from './hba.js';
export type { DmaAttributes, DmaLimits } from './hba.js';
export { Packet, Status, type Reason } from './packet.js';
export type { ScsiDevice } from './scsi-device.js';
export { errorSense, Sense, senseData } from './sense.js';
export { Interconnect, Reset, Tran, type HbaTran } from './transport.js';

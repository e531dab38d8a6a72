import type { BlockDevice } from '../../scsi/block-device.js';
import { openCacheDirectory } from './cache-directory.js';
import type { Layer, LayerContext, OpenLayer } from './layer.js';
import { openWriteLog } from './write-log/open.js';

/** From the image up. */
const LAYERS: readonly OpenLayer[] = [openCacheDirectory, openWriteLog];

/** The layers of one attached disk. */
export class LayerStack {
  /** From the module down. */
  private readonly layers: Layer[] = [];

  constructor(private readonly bottom: BlockDevice) {}

  get device(): BlockDevice {
    return this.layers[0]?.device ?? this.bottom;
  }

  async open(context: Omit<LayerContext, 'beneath'>): Promise<void> {
    for (const open of LAYERS) {
      const layer = await open({ ...context, beneath: this.device });
      if (layer) this.layers.unshift(layer);
    }
  }

  async start(): Promise<void> {
    for (const layer of [...this.layers].reverse()) await layer.start?.();
  }

  async stop(): Promise<void> {
    for (const layer of this.layers) await layer.stop();
  }

  async close(isAtRest: boolean): Promise<void> {
    for (const layer of this.layers) await layer.close(isAtRest);
  }
}

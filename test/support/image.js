import { attachMedium } from '../../dist/hba/attach-medium.js';
import { openImage as openMedium } from '../../dist/storage/file/open.js';

export const openImage = async (path, options) => attachMedium(await openMedium(path, options), options);

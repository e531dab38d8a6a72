import js from '@eslint/js';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import { noImportCircles } from './scripts/no-import-circles.js';

// Imports point down this list and never up.
const layers = [
  'cli',
  'library',
  'daemon',
  'fuse',
  'fs',
  'mirror',
  'recovery',
  'cache',
  'sd',
  'storage',
  'hba',
  'scsi',
  'os',
];

const layerRules = layers.map((layer, depth) => ({
  files: [`src/${layer}/**/*.ts`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\.\\./)+(${[...layers.slice(0, depth).map((above) => `${above}/`), 'index\\.js'].join('|')})`,
            message: `${layer}/ may import only from the layers below it.`,
          },
        ],
      },
    ],
  },
}));

export default tseslint.config(
  { ignores: ['dist', 'mnt'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
    },
  },
  ...layerRules,
  {
    files: ['src/**/*.ts'],
    // The SCSI framework's structures point at one another, as its specification has them.
    ignores: ['src/scsi/{hba,packet,scsi-device,transport}.ts'],
    plugins: { local: { rules: { 'no-import-circles': noImportCircles } } },
    rules: { 'local/no-import-circles': 'error' },
  },
);

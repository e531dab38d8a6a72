/** Carries the user's own values of the variables that we change for our processes, as JSON pairs. */
export const ORIGINALS_VARIABLE = 'SDBC_ORIGINAL_ENVIRONMENT';

/** These name a file that is read only when a remote image needs it. */
export const FILE_VARIABLES = [
  'NODE_EXTRA_CA_CERTS',
  'AWS_CONFIG_FILE',
  'AWS_SHARED_CREDENTIALS_FILE',
  'AWS_CA_BUNDLE',
];

/** The environment as `sdbc mount` found it. */
export function usersEnvironment(): NodeJS.ProcessEnv {
  const { [ORIGINALS_VARIABLE]: originals = '[]', ...env } = process.env;
  for (const [variable, value] of JSON.parse(originals) as [string, string | null][])
    env[variable] = value ?? undefined;
  return env;
}

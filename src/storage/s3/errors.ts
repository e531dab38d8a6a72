// S3's error replies, in the user's terms. Only their code is repeated: the rest may hold the key id and the token.
import { SdbcError, type ErrnoCode } from '../../os/errors.js';
import type { Keys } from './keys.js';

/** The text of the first element of that name. Codes and regions need no escapes, so this is all the XML there is. */
export function wordIn(body: string, element: 'Code' | 'Region'): string | undefined {
  return new RegExp(`<${element}>\\s*([\\w.-]{1,64})\\s*</${element}>`).exec(body)?.[1];
}

/** Nothing for a code that says no more than the status. */
export function errorFor(code: string, keys: Keys | undefined): SdbcError | undefined {
  const [errno, text] = meaningOf(code, keys ? `from ${keys.source}` : undefined) ?? [];
  return errno && new SdbcError(errno, `${text} (${code})`);
}

function meaningOf(code: string, from: string | undefined): [ErrnoCode, string] | undefined {
  switch (code) {
    case 'NoSuchKey':
      return ['ENOENT', 'the bucket has no such key: write it as aws s3 ls shows it, without % escapes'];
    case 'NoSuchBucket':
    case 'InvalidBucketName':
      return ['ENOENT', 'there is no such bucket: check its name, and AWS_ENDPOINT_URL'];
    case 'AccessDenied':
      return [
        'EACCES',
        from
          ? `the keys ${from} may not read it, or it is missing: check its key, and allow s3:GetObject`
          : 'it is missing or not public, and no keys were found: set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY',
      ];
    case 'AllAccessDisabled':
    case 'AccountProblem':
    case 'UserSuspended':
      return ['EACCES', 'the store has blocked the bucket or the account: ask its owner'];
    case 'InvalidAccessKeyId':
      return [
        'EACCES',
        `the store does not know the key id ${from}: check it, its session token, and AWS_ENDPOINT_URL`,
      ];
    case 'SignatureDoesNotMatch':
      return ['EACCES', `the secret key ${from} is wrong, or a proxy changes requests: check the key`];
    case 'ExpiredToken':
    case 'TokenRefreshRequired':
      return ['EACCES', `the session token ${from} has expired: renew it`];
    case 'InvalidToken':
      return ['EACCES', `the session token ${from} is not valid: renew it, or unset it if the keys need none`];
    case 'RequestTimeTooSkewed':
      return ['EACCES', "this machine's clock is too far from the store's: set it right"];
    case 'InvalidObjectState':
      return ['EACCES', 'it is archived: restore it with aws s3api restore-object, and wait until that has finished'];
    case 'PermanentRedirect':
    case 'AuthorizationHeaderMalformed':
    case 'IllegalLocationConstraintException':
      return ['EINVAL', "the bucket is in another region: set AWS_REGION to the bucket's, and check AWS_ENDPOINT_URL"];
    case 'KMS.DisabledException':
    case 'KMS.NotFoundException':
    case 'KMS.KMSInvalidStateException':
      return ['EACCES', 'the KMS key that encrypts it cannot be used: have that key enabled'];
    case 'InvalidRequest':
    case 'InvalidArgument':
      return ['EINVAL', 'the store wants more than a plain read, such as keys for KMS or an SSE-C key: try aws s3 cp'];
    default:
      return undefined;
  }
}

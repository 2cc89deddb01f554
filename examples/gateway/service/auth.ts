// Finds out which tenant sent a request.
import type { Request } from 'express';
import { HttpError } from './errors.js';
import { type Tenant, TENANTS } from './tenants.js';

const byAuthorization = new Map(TENANTS.map((tenant) => [`Bearer ${tenant.apiKey}`, tenant]));

/** Throws a 401 if the request has no valid API key. */
export function tenantOf(req: Request): Tenant {
  const tenant = byAuthorization.get(req.get('authorization') ?? '');
  if (!tenant) throw new HttpError(401, 'unauthorized', 'Send your API key as "Authorization: Bearer <key>"');
  return tenant;
}

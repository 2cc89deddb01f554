// Stands in for your database of customers.
import type { PlanName } from './plans.js';

export interface Tenant {
  id: string;
  plan: PlanName;
  apiKey: string;
}

export const TENANTS: Tenant[] = [
  { id: 'acme', plan: 'pro', apiKey: 'key-of-acme' },
  { id: 'birch', plan: 'pro', apiKey: 'key-of-birch' },
  { id: 'cedar', plan: 'basic', apiKey: 'key-of-cedar' },
  { id: 'dune', plan: 'basic', apiKey: 'key-of-dune' },
];

export function tenantById(id: string): Tenant {
  const tenant = TENANTS.find((candidate) => candidate.id === id);
  if (!tenant) throw new Error(`There is no tenant "${id}"`);
  return tenant;
}

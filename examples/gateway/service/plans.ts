// What each plan allows and costs, and what the model allows. Every limit holds over all processes.

export const PLANS = {
  basic: { concurrency: 2, tokensPerSecond: 400, pricePerToken: 3 },
  pro: { concurrency: 4, tokensPerSecond: 1500, pricePerToken: 2 },
};

export type PlanName = keyof typeof PLANS;

/** For all tenants together. The rate is below the provider's quota, because calls can bunch on the network. */
export const MODEL = { concurrency: 5, tokensPerSecond: 2000 };

/** The prompt and the reply together. It must fit in every rate above, or a request could never start. */
export const MAX_TOKENS_PER_REQUEST = 150;

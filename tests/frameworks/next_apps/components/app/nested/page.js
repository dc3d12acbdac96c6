import { Suspense } from "react";

import { query } from "../../origin";
import { read, wrap } from "../../read";

// Next.js gives `wrap` the result of the first read, and does not ask the handler again.
async function Hole({ searchParams }) {
  const { hurry } = await searchParams;
  const first = read("a");
  await query("began");
  if (!hurry) await first;
  await query("pause");
  return <main>{await wrap("a")}</main>;
}

export default function Page({ searchParams }) {
  return (
    <Suspense>
      <Hole searchParams={searchParams} />
    </Suspense>
  );
}

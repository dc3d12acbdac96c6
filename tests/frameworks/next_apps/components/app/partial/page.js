import { Suspense } from "react";

import { read } from "../../read";

async function Hole({ searchParams }) {
  return <main>{await read((await searchParams).id)}</main>;
}

export default async function Page({ searchParams }) {
  return (
    <>
      <main>{await read("shell")}</main>
      <Suspense>
        <Hole searchParams={searchParams} />
      </Suspense>
    </>
  );
}

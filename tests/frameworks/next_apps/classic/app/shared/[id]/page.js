import { unstable_cache } from "next/cache";

import { query } from "../../../origin";

export const generateStaticParams = () => [];

// The pages /shared/a.1 and /shared/a.2 read the same entry.
const read = unstable_cache(async (name) => query(name));

export default async function Page({ params }) {
  const { id } = await params;
  return <main>{await read(id.split(".")[0])}</main>;
}

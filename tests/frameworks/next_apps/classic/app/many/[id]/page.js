import { cached, query } from "../../../origin";

export const generateStaticParams = () => [];

async function queryWithManyTags(id) {
  const tags = (from) => Array.from({ length: 100 }, (_, at) => `${id}-${from + at}`);
  await query("other", cached(...tags(0)));
  return query(id, cached(...tags(100)));
}

export default async function Page({ params }) {
  const { id } = await params;
  return <main>{await queryWithManyTags(id)}</main>;
}

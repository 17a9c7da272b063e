<?xml version="1.0"?>
<onlineRequest userRequestId="mine-1">
 <general>
  <comment>a test</comment>
  <userInfo><username>ALICE</username><FTPpassword>request-secret</FTPpassword></userInfo>
  <destInfo><FTP>
   <filename>daily</filename><directory></directory>
  </FTP></destInfo>
  <formatInfo><compression>NONE</compression><SFDUrequired>false</SFDUrequired></formatInfo>
  <dataInfo></dataInfo>
 </general>
 <item>
  <dataType>TLM</dataType><dataSource>1476</dataSource>
  <catalogueRequest>false</catalogueRequest>
  
  
 </item>
</onlineRequest>
